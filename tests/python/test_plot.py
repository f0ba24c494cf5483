"""kvtier.plot, on what the real `kvtier plan` prints."""

import io
import json
import subprocess
import sys
from pathlib import Path

import pytest

from kvtier import plot

MODEL = {"model_type": "t$o$y", "num_hidden_layers": 2, "num_attention_heads": 4, "head_dim": 64}


def plan(folder: Path, *options: str) -> dict:
    """Ten prompts of ten blocks, served in turn five times."""
    requests = (
        {"timestamp": i, "input_length": 5120, "hash_ids": [i % 10 * 10 + j for j in range(10)]}
        for i in range(50)
    )
    (folder / "trace").write_text("\n".join(map(json.dumps, requests)))
    (folder / "config.json").write_text(json.dumps({**MODEL, "torch_dtype": "bfloat16"}))
    command = [sys.executable, "-m", "kvtier", "plan", "trace", "--json", *options]
    return json.loads(subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout)


@pytest.mark.parametrize(
    ("options", "unit", "label"),
    [((), "tokens", "Capacity, tokens"), (("--model", "config.json"), "gib", "Capacity, GiB")],
)
def test_each_curve_has_the_plans_figures(tmp_path, options, unit, label):
    result = plan(tmp_path, "--policy", "fifo", *options)
    (axes,) = plot.draw(result).axes
    *curves, enough = axes.get_lines()
    names = ["lru", "adaptive", "fifo", "furthest", "unlimited"]
    for line, name in zip(curves, names, strict=True):
        assert line.get_label().startswith(name)
        assert list(line.get_xdata()) == [row[unit] for row in result["sizes"]]
        assert list(line.get_ydata()) == [row["hit_rate"][name] for row in result["sizes"]]
    assert list(enough.get_xdata()) == [result["smallest_for_90_percent"]["adaptive"][unit]]
    assert axes.get_xlabel().startswith(label)


def test_the_command_writes_the_same_picture_each_time(tmp_path, monkeypatch):
    text = json.dumps(plan(tmp_path, "--model", "config.json"))
    for name in ("a.svg", "b.svg", "c.png"):
        monkeypatch.setattr(sys, "stdin", io.StringIO(text))
        assert plot.main(["-", str(tmp_path / name), "--title", "My load"]) == 0
    picture = (tmp_path / "a.svg").read_text()
    assert "My load" in picture
    assert "GiB for t$o$y" in picture
    assert picture == (tmp_path / "b.svg").read_text()
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("text", "picture", "cause"),
    [
        ("50 requests", "out.svg", "is not JSON"),
        ('{"hit_tokens": 1}', "out.svg", "not the output of `kvtier plan --json`"),
        ("[]", "out.svg", "not the output of `kvtier plan --json`"),
        (None, "out", "needs an ending"),
        (None, "out.doc", "'doc' is not supported"),
        (None, "absent/out.svg", "No such file"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, capsys, text, picture, cause):
    (tmp_path / "plan").write_text(text or json.dumps(plan(tmp_path)))
    with pytest.raises(SystemExit, match="2"):
        plot.main([str(tmp_path / "plan"), str(tmp_path / picture)])
    assert cause in capsys.readouterr().err


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"kvtier\[plot\]"):
        plot.draw({})
