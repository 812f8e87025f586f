"""Three studies of 10 to 69 unknowns, written into the current folder. The tests use them too."""

from pathlib import Path

import yaml

HERE = Path(__file__).resolve().parent
DATA = {
    "switzerland": "switzerland-2020.csv",
    "flu-walk": "flusight-admissions-2025-07.csv",
    "italy-pooled": "italy-weekly-deaths.csv",
}


def _read(path):
    return yaml.safe_load(path.read_text())


def write(name, folder):
    """`folder` has the data."""
    data = Path(folder, DATA[name]).resolve()
    if name == "switzerland":
        study = _read(HERE / "posterior_studies/switzerland.yaml")
        study["data"][0]["path"] = str(data)
        Path("antibodies.csv").write_text("date,positive\n2020-05-04,83\n")  # in Geneva, of 775
    elif name == "flu-walk":
        study = _read(HERE.parent / "examples/flu-season.yaml")
        study["horizon"] = study["fit_until"]
    else:
        study = _read(HERE.parent / "examples/italy-together.yaml")
        study["data"] = {"path": str(data), "counts": "new"}
        study["populations"] = {"column": "population"}
    Path(f"{name}.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    return f"{name}.yaml"
