import re
from datetime import UTC, datetime

import yaml

from app.intake.folders import load_folder, start_folder
from app.intake.protocols import read_protocol
from app.intake.template import protocol_template
from rules.protocol import Protocol
from rules.recommended import recommended_keys
from rules.simulation.catalogue import changed


def test_the_recommended_keys_are_comments_until_they_are_asked_for():
    plain, recommended = (protocol_template(recommended=on) for on in (False, True))
    expected = Protocol.model_validate(changed(yaml.safe_load(plain), recommended_keys()))
    assert read_protocol(recommended.encode(), "protocol.yaml") == expected != read_protocol(plain.encode(), "plain")
    marked = re.findall(r"^ *(.*  # recommended: .*)$", recommended, re.MULTILINE)
    assert len(marked) == sum(len(keys) if isinstance(keys, dict) else 1 for keys in recommended_keys().values())
    assert all(re.search(rf"^ *# +{re.escape(line)}$", plain, re.MULTILINE) for line in marked)


def test_a_recommended_folder_has_the_readmissions_table_that_its_protocol_reads(tmp_path):
    start_folder(tmp_path, recommended=True)
    assert (tmp_path / "readmissions.csv").read_text().split() == ["patient_id,readmitted_at,discharged_at"]
    assert load_folder(tmp_path, datetime.now(UTC)).warnings == ()
