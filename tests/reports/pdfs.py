"""Reads PDFs with poppler, which shares no code with what wrote them."""

import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pytest


def poppler(tool, pdf, *options, to_stdout=True):
    if not shutil.which(tool):
        pytest.skip(f"needs poppler's {tool}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "document.pdf"
        path.write_bytes(pdf)
        command = [tool, *options, str(path), *(["-"] if to_stdout else [])]
        return subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", check=False).stdout


@cache
def pages(pdf):
    """Each page's text in the order in which it was drawn, with single spaces."""
    return [" ".join(page.split()) for page in poppler("pdftotext", pdf, "-raw").split("\f")[:-1]]


def text(pdf):
    return " ".join(pages(pdf))


def squeezed(words):
    """Without spaces or direction marks, since a line may break anywhere in a long name."""
    return re.sub(r"[\s\u202a-\u202e]", "", words)


def between(words, start, end):
    return words.split(start, 1)[1].split(end, 1)[0]


def word_boxes(pdf):
    """By page: (left, top, right, bottom, word), in points."""
    word = re.compile(r'<word xMin="(\S+)" yMin="(\S+)" xMax="(\S+)" yMax="(\S+)">(.*)</word>')
    return [
        [(*map(float, found[:4]), found[4]) for found in word.findall(page)]
        for page in poppler("pdftotext", pdf, "-bbox").split("<page ")[1:]
    ]


def signatures_by_pdfsig(pdf):
    """Whether poppler finds each signature valid. It is told to look nothing up."""
    report = poppler("pdfsig", pdf, "-nocert", "-no-ocsp", to_stdout=False)
    return ["Signature is Valid" in part for part in report.split("Signature #")[1:]]
