"""A browser without scripts: it keeps cookies, reads pages, and sends a form with the fields that the page gave it."""

import re
from dataclasses import dataclass, field
from html.parser import HTMLParser

from tests.support.harness import PASSWORD, TABLES, TOXIC_ARMS, TestClient

# Logins and a processor, whose names only look like keys.
_NAMES = {"data_manager", "dsmb_chair", "other_chair", "other_statistician", "x86_64"}
# A user's file keeps its name, and the fit's table gives each parameter's symbol beside its meaning.
_FILE_OR_PARAMETER = r"\w+\.csv|\bomega_\w+|\bp[kd]_proportional"


@dataclass
class Form:
    method: str
    action: str
    fields: dict = field(default_factory=dict)
    names: set = field(default_factory=set)
    buttons: dict = field(default_factory=dict)


class Page(HTMLParser):
    def __init__(self, response):
        super().__init__()
        self.response, self.status, self.html, self.path = (
            response,
            response.status_code,
            response.text,
            response.url.path,
        )
        self.forms, self.tags, self.links, self._texts = [], [], {}, []
        self._open, self._select = {}, None
        self.feed(self.html)
        self.text = " ".join("".join(self._texts).split())

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append((tag, attributes))
        self._open[tag] = attributes, len(self._texts)
        self._texts.append("" if tag in ("b", "bdi", "span", "a", "i") else " ")
        name = attributes.get("name")
        if tag == "form":
            self.forms.append(Form(attributes["method"], attributes["action"]))
        elif tag in ("input", "select", "textarea"):
            self.forms[-1].names.add(name)
            self._select = name
            if (
                tag == "input"
                and attributes["type"] != "file"
                and (attributes["type"] != "checkbox" or "checked" in attributes)
            ):
                self.forms[-1].fields[name] = attributes.get("value", "")
        elif tag == "option" and ("selected" in attributes or self._select not in self.forms[-1].fields):
            self.forms[-1].fields[self._select] = attributes["value"]

    def handle_endtag(self, tag):
        attributes, start = self._open[tag]
        inside = "".join(self._texts[start + 1 :])
        if tag == "textarea":
            self.forms[-1].fields[attributes["name"]] = inside.removeprefix("\n")
        elif tag == "button":
            self.forms[-1].buttons[inside] = {attributes["name"]: attributes["value"]} if "name" in attributes else {}
        elif tag == "a":
            self.links.setdefault(inside, attributes["href"])

    def handle_data(self, data):
        self._texts.append(data)

    def form(self, button):
        """The form with the button whose words start so, and what that button adds to it."""
        found = [
            (form, adds) for form in self.forms for words, adds in form.buttons.items() if words.startswith(button)
        ]
        assert found, f"no button {button!r} in: {self.text}"
        return found[0]


class Reader:
    def __init__(self, unit, name=None, password=PASSWORD):
        self.http = TestClient(unit.http.app, base_url="https://testserver", headers={"accept": "text/html"})
        if name:
            self.open("/login")
            self.press("Log in", name=name, password=password)

    def open(self, address):
        self.page = Page(self.http.get(address))
        return self.page

    def follow(self, link):
        found = [address for words, address in self.page.links.items() if words.startswith(link)]
        assert found, f"no link {link!r} in: {self.page.text}"
        return self.open(found[0])

    def press(self, button, typed=None, files=None, **more):
        form, adds = self.page.form(button)
        typed = (typed or {}) | more
        assert form.names >= {*typed, *(files or ())}, f"the form has only {form.names}"
        self.page = Page(self.http.post(form.action, data=form.fields | adds | typed, files=files))
        return self.page


def raw_keys(html):
    """Words such as `least_share` in a page's prose. What must be typed into a file is set as code."""
    prose = re.sub(r"<(code|pre|textarea)\b.*?</\1>|<[^>]*>", " ", html, flags=re.S)
    prose = re.sub(_FILE_OR_PARAMETER, " ", prose)
    return set(re.findall(r"\b[a-z][a-z0-9]*(?:_[a-z0-9]+)+\b|\bCLOSED\b", prose)) - _NAMES


def toxic_arms_files():
    return {table: (f"{table}.csv", (TOXIC_ARMS / f"{table}.csv").read_bytes()) for table in TABLES}
