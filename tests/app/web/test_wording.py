"""No page shows a raw key. The tour in Chromium checks the same on the pages that follow a form."""

from tests.app.web.reader import Reader, raw_keys
from tests.app.web.test_access import ALLOWED, routes_of, send
from tests.app.web.test_access import parts as parts


def test_no_page_shows_a_raw_key(unit, parts):
    readers, found = {}, set()
    for route in (route for route in routes_of(unit) if route.startswith("GET")):
        name = min(ALLOWED[route] & {"dsmb_chair"} or ALLOWED[route] - {None})
        readers[name] = readers.get(name) or Reader(unit, name)
        response = send(readers[name], route, parts)
        if "text/html" in response.headers.get("content-type", ""):
            found |= {(route, key) for key in raw_keys(response.text)}
    assert sorted(found) == []
