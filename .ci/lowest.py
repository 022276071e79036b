"""Print pip's constraints for the lowest versions that pyproject.toml states, for the package and its users' extras."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = (project["optional-dependencies"][name] for name in ("c3d", "dask", "parquet", "register"))
for requirement in sum(extras, project["dependencies"]):
    print(requirement.replace(">=", "=="))
