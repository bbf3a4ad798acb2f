"""A run's attack: the function that makes its lies, and its identity."""

import jax
import jax.numpy as jnp

from qtdsgd.algorithms.attacks import ATTACKS, Attack, Victim
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.users_code import blamed
from qtdsgd.data.prepare import Samples
from qtdsgd.runs.method_parts import generators
from qtdsgd.settings import parts
from qtdsgd.settings.config import Config, is_built_in, name_of
from qtdsgd.tracing import jaxprs

_NUMBERS_TRIED = 1000


def check(config: Config, samples: Samples) -> None:
    if (config.byzantine or 0) >= config.nodes:
        raise QtdsgdError(
            f"--byzantine={config.byzantine} leaves no honest node of {config.nodes}. Lower it."
        )
    if flips_labels(config) and samples.class_names is None:
        raise QtdsgdError("--attack=label_flip needs classes, and these labels are numbers.")


def flips_labels(config: Config) -> bool:
    return bool(config.byzantine) and name_of(config.attack) == "label_flip"


def attack_of(given: object) -> tuple[Attack | None, str]:
    """Gives the function, if messages are changed, and its name or a digest of its program."""
    if is_built_in("attack", given):
        return ATTACKS.get(str(given)), str(given)
    attack = parts.imported("attack", given) if isinstance(given, str) else given
    name = f"The attack {getattr(attack, '__name__', attack)}"
    if not callable(attack):
        raise QtdsgdError(f"{name} is no function of a message and its victim.")
    vector, number = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((_NUMBERS_TRIED,), ()))
    victim = Victim(*[vector] * 4, *[number] * 3, jax.eval_shape(jax.random.key, 0))  # type: ignore[call-arg, arg-type]
    before = generators()
    with blamed(name):
        program, lie = jaxprs.trace(attack, vector, victim)
    if getattr(lie, "shape", None) != vector.shape:
        raise QtdsgdError(f"{name} must return an array in the shape of its message.")
    if generators() != before:
        raise QtdsgdError(
            f"{name} draws from Python or NumPy, which happens once for all rounds. Draw with "
            "jax.random from victim.key."
        )
    return attack, jaxprs.digest(program)
