"""The public names and signatures, which later releases must keep. Run this file to write them to ``public.txt``."""

import inspect
from pathlib import Path

import fmrimeta_nb as fm

LISTED = Path(__file__).with_name("public.txt")


def signature(function):
    found = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def public_lines():
    for prefix, module in (("", fm), ("datasets.", fm.datasets), ("simulate.", fm.simulate)):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Exception)):
                yield prefix + name
                continue
            yield prefix + name + signature(value)
            arguments = inspect.signature(value).parameters
            for member in dir(value) if inspect.isclass(value) else ():
                if not member.startswith("_") and member not in arguments:
                    found = getattr(value, member)
                    yield f"{prefix}{name}.{member}{signature(found) if callable(found) else ''}"


def test_the_public_names_are_those_listed():
    assert list(public_lines()) == LISTED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    LISTED.write_text("\n".join(public_lines()) + "\n", encoding="utf-8")
