import json

import pytest


@pytest.fixture
def example(prop, tmp_path):
    prop.line("init --example", tmp_path / "example")
    return tmp_path / "example"


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.parametrize("name", ["README.md", "works.yaml", "protocol.yml", "patients.xlsx"])
def test_the_example_overwrites_nothing(prop, tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert "exists already" in prop.line("init --example", tmp_path, status=(2,))
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "mine")]


def test_an_analysis_asks_only_for_records_that_were_due_by_its_cut(prop, example):
    samples = (example / "samples.csv").read_text().splitlines(keepends=True)
    (example / "samples.csv").write_text("".join(row for row in samples if not ("P0001" in row and ",pk," in row)))
    done = prop("analyse", example, "--no-cross-check", "--effort", "quick", "--json")
    assert [line for line in done.err.splitlines() if ": patient P" in line] == [
        "Warning: samples: patient P0001 has been dosed, but has no pk samples"
    ]
    assert json.loads(done.out)["cut"] in (example / "README.md").read_text()
    assert "is overdue" in prop.line("check", example)


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("protocol.yaml", "adoption: dsmb", "adoption: automatic", "nobody signs"),
        ("protocol.yaml", "interim_at: [75]", "interim_at: [90]", "75 of the 90 patients"),
        ("protocol.yaml", "interim_at: [75]", "interim_every: 150", "no interim"),
        ("arms.csv", "high,,,", "high,,2025-04-13T00:00Z,stop_safety", "closes high before"),
    ],
)
def test_the_demo_refuses_a_folder_whose_interim_it_cannot_show(prop, example, tmp_path, file, old, new, cause):
    edit(example / file, old, new)
    assert cause in prop.line("demo --folder", example, status=(2,))
    assert not (tmp_path / "data").exists()
