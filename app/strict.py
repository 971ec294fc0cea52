"""The bases of the JSON objects that users write, and of those that the service writes."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidatorFunctionWrapHandler, field_validator


class StrictModel(BaseModel):
    """Refuses unknown keys, NaN and infinity. A field's docstring is its description."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,  # in lists of ids: a carrier is often written as 800
        use_attribute_docstrings=True,
    )

    @field_validator("*", mode="wrap")
    @classmethod
    def _keeps_its_type(cls, given: Any, convert: ValidatorFunctionWrapHandler) -> Any:
        """Pydantic alone would read `"period_s": true` as one second."""
        value = convert(given)
        if type(value) in (int, float) and isinstance(given, bool | str):
            raise ValueError("expected a number")
        if type(given) in (int, float) and type(value) not in (int, float):
            raise ValueError("expected no number here")
        return value


class Record(BaseModel):
    """What the service itself writes. A field's docstring is its description."""

    model_config = ConfigDict(
        use_attribute_docstrings=True, json_schema_serialization_defaults_required=True
    )
