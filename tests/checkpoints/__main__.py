import sys

from safetensors.torch import save_file

import pyro_jackknife as pj

from . import CASES, FOLDER, derived, stored, views

folder = FOLDER / sys.argv[1]
folder.mkdir()


def write(name, result, values):
    pj.save(result, folder / f"{name}.result")
    values = {k: v.detach().contiguous().clone() for k, v in values.items()}
    save_file(values, folder / f"{name}.expected", {"status": ",".join(result.status)})
    print(name, result.status, result.details.get("handover_step", ""))


for name, case in CASES.items():
    result = case.run(0, case.rows)
    write(name, result, stored(result) | derived(case, result, result.state))
    if case.streams:
        pj.save(result.state, folder / f"{name}.state")
for name, (result, _) in views().items():
    write(name, result, stored(result))
