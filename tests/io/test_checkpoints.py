"""Files that released commits wrote open whole and go on. Damaged ones are refused."""

import os
import re
import stat

import pytest
import torch
from safetensors import safe_open

import pyro_jackknife as pj

from ..checkpoints import CASES, FOLDER, LATER, derived, stored, views

FORMATS = sorted(path.name for path in FOLDER.glob("format_*"))
FILES = sorted((path.parent.name, path.stem) for path in FOLDER.glob("format_*/*.result"))


def expected(path):
    with safe_open(path, "pt") as file:
        return {k: file.get_tensor(k) for k in list(file.keys())}, file.metadata()["status"]


@pytest.mark.parametrize(("version", "name"), [file for file in FILES if file[1] in CASES])
def test_a_released_checkpoint_opens_whole_and_goes_on(version, name, tmp_path):
    case, stem = CASES[name], FOLDER / version / name
    values, status = expected(f"{stem}.expected")
    result = pj.load(f"{stem}.result", case.model)
    state = pj.load(f"{stem}.state") if case.streams else None
    if name == "jackknife_between_refits":  # its loose rate earns a refit past `refit_until`
        whole = case.run(0, case.rows + LATER).params
        values |= {f"later.{k}": v for k, v in whole.items()}
    if name == "jackknife_in_burn_in":  # the total is that of one pass, with the burn-in refitted
        whole = case.run(0, case.rows + LATER)  # whose bands allow for the vague Q of so few rows
        values |= {"later.total": whole.log_likelihood, "later.std": whole.std[:, case.rows :]}
    if name == "branching":  # its paths are drawn backwards, and not along their lines of descent
        values["smoothed"] = case.run(0, case.rows).smooth().mean
    if name in ("etkf_driven", "joint_etkf"):  # so few members are smoothed with a lag
        values["smoothed"] = case.run(0, case.rows).smooth().mean
    if name in ("amm", "ml_enkf", "ppeim"):  # these are pooled over the posterior
        fresh = derived(case._replace(streams=False), case.run(0, case.rows), None)
        values |= fresh
    if name == "ppeim":  # its bands include the error of its estimates
        values["later.std"] = case.run(0, case.rows + LATER).std[:, case.rows :]
    pj.save(result, tmp_path / "again")
    for opened in (result, pj.load(tmp_path / "again", case.model)):
        found = stored(opened)
        assert ",".join(opened.status) == status
        torch.testing.assert_close(found, {k: values[k] for k in found}, equal_nan=True)
        later = derived(case, opened, state)
        assert found.keys() | later.keys() == values.keys()
        # A search stops a tenth of a standard error from its minimum, by whatever path it took.
        slack = 2e-3 if name.startswith(("jackknife", "trajectory")) else 1e-5
        if (version, name) == ("format_1", "ppeim"):  # it held no errors, so its posterior differs
            for key in ("smoothed", "forecast", "later.std"):
                torch.testing.assert_close(later.pop(key), values[key], rtol=0.2, atol=0.2)
        if (version, name) == ("format_2", "iterated"):  # these are now pooled over its posterior
            slack = 0.2
        torch.testing.assert_close(later, {k: values[k] for k in later}, rtol=slack, atol=slack)
        state = opened.state


@pytest.mark.parametrize("version", FORMATS[1:])
def test_a_released_result_that_was_made_from_another_opens_whole(version):
    newer = {"bayes", "bayes_shared", "switching"} if version == "format_2" else set()
    assert {name for folder, name in FILES if folder == version} == {*CASES, *views()} - newer
    for name, (_, model) in views().items():
        values, status = expected(FOLDER / version / f"{name}.expected")
        opened = pj.load(FOLDER / version / f"{name}.result", model)
        assert ",".join(opened.status) == status
        torch.testing.assert_close(stored(opened), values, equal_nan=True)


@pytest.mark.slow
def test_a_flipped_bit_is_refused_wherever_it_is(tmp_path):
    """One bit of every byte. In the header's padding, or in how a name is spelled, it may pass."""
    case, path = CASES["joint_ukf"], tmp_path / "fit"
    result = case.run(0, 4)
    pj.save(result, path)
    whole, opened = path.read_bytes(), 0
    for place in range(len(whole)):
        path.write_bytes(
            whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :]
        )
        try:
            found = pj.load(path, case.model)
        except ValueError as error:
            assert re.search("damaged|newer", str(error)) and str(path) in str(error)
        else:
            opened += 1
            torch.testing.assert_close(stored(found), stored(result), rtol=0, atol=0)
    assert opened < 8


def test_a_damaged_description_in_format_1_is_refused(tmp_path):
    whole = (FOLDER / "format_1" / "jackknife_online.result").read_bytes()
    for name in (b"#sums", b"_position", b'JackknifeFilter\\", \\"fields', b"status", b"keys"):
        assert name in whole
        (tmp_path / "fit").write_bytes(whole.replace(name, b"x" + name[1:]))
        with pytest.raises(ValueError, match="damaged"):
            pj.load(tmp_path / "fit", CASES["jackknife_online"].model)


def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    path, synced = tmp_path / "state", []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((stat.S_ISDIR(os.fstat(fd).st_mode), path.exists()))
    )
    pj.save(CASES["kalman"].run(0, 4).state, path)
    assert synced == [(False, False), (True, True)]
