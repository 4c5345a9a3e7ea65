"""The base of the models that both flags and job files fill in."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo

from pointsketch.pipelines import files


def _absolute(path: str, info: ValidationInfo) -> str:
    return files.absolute(path, (info.context or {}).get("folder", "."))


Location = Annotated[str, AfterValidator(_absolute)]
"""A path or address. In a job file, a relative path starts at that file's folder."""


class Model(BaseModel):
    """Each field is a key in a job file and, with dashes for underscores, a flag."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def option(default: Any, placeholder: str, description: str, **checks: Any) -> Any:
    """A field with its help text. `...` as the default makes it required."""
    return Field(default, title=placeholder, description=description, **checks)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
