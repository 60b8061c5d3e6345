"""A program written against a release keeps working. Add to the list, and never take from it."""

import inspect
from operator import attrgetter
from pathlib import Path

import pytest

import torch_mfn as mfn
from torch_mfn import cli

LINES = (Path(__file__).parent / "interface.txt").read_text("utf-8").splitlines()


def test_every_promised_call_still_binds_its_arguments():
    for line in (line for line in LINES if not line.startswith("torch-mfn")):
        name, *words = line.split()
        thing = attrgetter(name)(mfn)
        if words:
            ordered, named = (part.split() for part in f"{' '.join(words)} *".split("*")[:2])
            bound = inspect.signature(thing).bind(*ordered, **{word: word for word in named})
            assert bound.arguments == {word: word for word in ordered + named}, line


def test_every_public_name_is_promised():
    assert set(mfn.__all__) <= {line.split()[0] for line in LINES}


@pytest.mark.parametrize("line", [line for line in LINES if line.startswith("torch-mfn")], ids=len)
def test_every_promised_flag_is_still_there(line, capsys):
    _, command, *flags = line.split()
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split())
