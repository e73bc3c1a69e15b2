import json
import shutil
import subprocess
import sys

from app.intake.folders import load_folder
from tests.support.intake.exports import REDCAP_MAPPING, redcap_export
from tests.support.intake.forms import parse, write
from tests.support.intake.uploads import HEADERS, NOW, TOXIC_ARMS


def test_init_writes_a_valid_commented_folder_and_never_overwrites(prop, tmp_path):
    assert prop("init", tmp_path / "new")[0] == 0
    assert "# " in (tmp_path / "new/protocol.yaml").read_text()
    code, stdout, _ = prop("check", tmp_path / "new", "--json")
    assert (code, json.loads(stdout)["records"]) == (0, dict.fromkeys(HEADERS, 0))
    (tmp_path / "doses.csv").write_text("mine")
    code, _, stderr = prop("init", tmp_path)
    assert (code, (tmp_path / "doses.csv").read_text()) == (2, "mine")
    assert "doses.csv: exists already" in stderr
    assert not (tmp_path / "protocol.yaml").exists()


def test_check_lists_everything_on_screen_as_json_and_as_queries(prop, tmp_path):
    folder = shutil.copytree(TOXIC_ARMS, tmp_path / "trial")
    with (folder / "doses.csv").open("a") as doses:
        doses.write("[b]=X,2026-02-01T08:00Z,100\n101-004,2026-01-13T19:00Z,-3\n101-004,2026-01-11T06:58:17Z,300\n")
    code, stdout, stderr = prop("check", folder, "--json", "--queries", tmp_path / "q.csv")
    document = json.loads(stdout)
    assert code == 2
    assert [(e["row"], e["column"], e["value"]) for e in document["errors"]] == [
        (91, "amount_mg", "-3"),
        (90, "patient_id", "[b]=X"),
    ]
    assert [warning["row"] for warning in document["warnings"]] == [92]
    assert 'Error: doses.csv, row 90, patient_id: "[b]=X" is not in the patients table' in stderr
    assert len(parse((tmp_path / "q.csv").read_text())) == 4


def test_a_folder_that_is_not_there_exits_2(prop, tmp_path):
    code, stdout, _ = prop("check", tmp_path / "absent", "--json")
    assert code == 2
    assert "is not a folder" in json.loads(stdout)["errors"][0]["message"]


def test_export_stops_at_the_cut(prop):
    code, stdout, _ = prop("export", TOXIC_ARMS, "--cut", "2026-01-11 07:00")
    assert (code, stdout.splitlines()[1:]) == (
        0,
        ["1,-0.2,0,0,.,.,.,8.553,2,0,101-004", "1,0,1,1,300,.,.,.,.,.,101-004"],
    )


def test_import_writes_a_folder_once(prop, tmp_path):
    (tmp_path / "export.csv").write_text(write(redcap_export(load_folder(TOXIC_ARMS, NOW).data)))
    (tmp_path / "map.yaml").write_text(REDCAP_MAPPING)
    command = ["import", tmp_path / "export.csv", "--mapping", tmp_path / "map.yaml", "--out", tmp_path / "trial"]
    command += ["--protocol", TOXIC_ARMS / "protocol.yaml"]
    assert prop(*command)[0] == 0
    assert prop("check", tmp_path / "trial", "--json")[1] == prop("check", TOXIC_ARMS, "--json")[1]
    assert prop(*command)[0] == 2


def test_a_folder_is_written_whole_or_not_at_all(prop, tmp_path):
    (tmp_path / "outcomes.csv").mkdir()
    code, _, stderr = prop("init", tmp_path)
    assert (code, [path.name for path in tmp_path.iterdir()]) == (2, ["outcomes.csv"])
    assert "outcomes.csv: cannot be written" in stderr


def test_checking_plain_text_loads_no_heavy_library():
    script = (
        "import sys; from app.cli.main import cli; cli(['check', sys.argv[1]], standalone_mode=False);"
        "print([m for m in ('pandas', 'pint', 'python_calamine', 'pyreadstat', 'numba', 'scipy') if m in sys.modules])"
    )
    done = subprocess.run([sys.executable, "-c", script, TOXIC_ARMS], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "[]"
