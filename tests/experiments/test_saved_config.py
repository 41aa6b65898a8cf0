import pytest

from tests.runs import printed_config, refusal


def test_numbers_mean_what_they_seem(tmp_path):
    (path := tmp_path / "config.yaml").write_text(
        "format_version: 1\nsteps: 010\nlr: 1e-3\nname: '010'", "utf-16"
    )
    expected = {"format_version": 1, "steps": 10, "lr": 0.001, "name": "010", "output_dir": ""}
    assert printed_config(f"--config {path}") == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [("data:\n  size: 1\n  size: 2", "line 4 repeats the key 'size'"), ("root: été", "save it as UTF-8")],
)
def test_doubt_is_refused(tmp_path, text, cause):
    (path := tmp_path / "config.yaml").write_text(f"format_version: 1\n{text}", "cp1252")
    assert cause in refusal(f"--config {path}", tmp_path / "run")
