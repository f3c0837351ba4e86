"""Faults that are left in a trace as marker equations (notes), and gathered into one output.

Unlike a deferred fault, a note may lie within any loop, branch or transformation. That serves
`checked` and live steps.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, jaxprs_in_params

from kfjax._calls.faults import Faults, located
from kfjax._compiler import members, standard_promotion
from kfjax._compiler.fingerprint import opened
from kfjax._compiler.front.control import scan_operands
from kfjax._compiler.front.reader import called
from kfjax._compiler.markers import note_p
from kfjax._compiler.primitive import members_p

# Part of the key of jit's cache, so that code traced without notes is never reused with them.
noting = jax.make_user_context(False)


class Cause(NamedTuple):
    """The message of one check, and the batch shape of the call that makes the check."""

    text: str
    batch: tuple[int, ...]

    def message(self, member: int, step: int) -> str:
        """Return the check's error text, followed by the batch index and time step of the failure.

        `member` is the failing element's index in the flattened batch. A `step` of −1 is left out.
        """
        return located(self.text, np.unravel_index(member, self.batch), step)


class Failure(NamedTuple):
    """The first failed check.

    Attributes:
        code: The position of the failure's cause in the list of causes, from 1, or 0 for no
            failure.
        member: The index of the bad element in the flattened batch.
        step: The time step of the failure, or −1.
    """

    code: Any = np.int32(0)
    member: Any = np.int32(0)
    step: Any = np.int32(-1)


def note(faults: Faults, result: Any) -> Any:
    """Return `result` unchanged, but passed through a marker equation that also holds `faults`.

    `faults` is a call's record of failed value checks, which `gather` can then read from the jaxpr.
    Passing the result through keeps the marker from being dropped as dead code. No marker is added
    if the call has no checks or its batch is empty.
    """
    if not (faults.messages and faults.bits.size):
        return result
    leaves, structure = jax.tree.flatten(result)
    step = np.full(faults.bits.shape, -1, np.int32) if faults.step is None else faults.step
    _, _, *leaves = note_p.bind(faults.bits, step, *leaves, about=faults.causes)
    return jax.tree.unflatten(structure, leaves)


def gather(
    causes: list[Cause], code: Any, args: Sequence[Any], *, in_models: bool = False
) -> tuple[list[Array], Failure]:
    """Evaluate the jaxpr `code` on `args`, and return its outputs and the first failed value check.

    The checks are read from the marker equations that kfjax's calls left in the jaxpr. The failure
    is (code, flat batch index, time step), where code k means `causes[k - 1]`, and 0 no failure.

    Args:
        causes: A list to which the messages of all checks met are appended, if they are new.
        in_models: Whether the checks of kfjax calls inside a model's functions, such as f and h,
            count too. A batch with such checks then runs as plain JAX.
    """
    return _Gatherer(causes, in_models).run(code, args, Failure())


class _Gatherer(NamedTuple):
    """A jaxpr interpreter that carries the first failed check through calls, loops and branches.

    Attributes:
        causes: The messages of the checks met so far, to which a `Failure`'s code refers.
        in_models: Whether the checks of calls inside a model's functions count too.
    """

    causes: list[Cause]
    in_models: bool

    def run(self, code: Any, args: Sequence[Any], failure: Failure) -> tuple[list[Array], Failure]:
        jaxpr, consts = opened(code)
        found = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args]))

        def look_up(var: Any) -> Any:
            return var.val if isinstance(var, Literal) else found[var]

        for eqn in jaxpr.eqns:
            results, failure = self._equation(eqn, list(map(look_up, eqn.invars)), failure)
            found.update(zip(eqn.outvars, results))
        return list(map(look_up, jaxpr.outvars)), failure

    def _equation(self, eqn: Any, args: list[Any], failure: Failure) -> tuple[Any, Failure]:
        op, params = eqn.primitive, eqn.params
        if op is note_p:
            return args, self._after(failure, args[0], args[1], params["about"])
        if self._holds_notes(eqn):
            if op is members_p:
                plainly = standard_promotion(members.opened(**params, is_open=self._holds_notes))
                return self.run(jax.make_jaxpr(plainly)(*args), args, failure)
            if op is lax.scan_p:
                return self._scan(eqn, args, failure)
            if op is lax.while_p:
                return self._while(eqn, args, failure)
            if op is lax.cond_p and params.get("branches_platforms") is None:
                branches = [partial(self.run, branch) for branch in params["branches"]]
                return lax.switch(args[0], branches, args[1:], failure)
            if (body := called(eqn)) is not None:
                return self.run(body, args, failure)
        with eqn.ctx.manager:
            results = op.bind(*args, **op.get_bind_params(params))
        return results if op.multiple_results else [results], failure

    def _after(self, earlier: Failure, bits: Any, step: Any, texts: Sequence[str]) -> Failure:
        """Return the failure `earlier` unless its code is 0, and else the first failure in `bits`.

        That is (code, flat batch index, time step) for the lowest set bit of the first nonzero
        element. The code is 1 plus the position of that check in `self.causes`, or 0 if all bits
        are clear. New checks are appended to `self.causes`.

        Args:
            bits: For each batch element of one call, an integer with a bit set for each failed
                check.
            step: For each batch element, the time step of its failure, or −1.
            texts: The error message for each bit.
        """
        causes = [Cause(text, bits.shape) for text in texts]
        self.causes.extend(cause for cause in dict.fromkeys(causes) if cause not in self.causes)
        member = lax.argmax(jnp.ravel(bits) != 0, 0, np.int32) if bits.shape else np.int32(0)
        bits, step = (jnp.ravel(x)[member] for x in (bits, step))
        code: Any = np.int32(0)
        for bit, cause in reversed(list(enumerate(causes))):
            code = jnp.where(bits & (1 << bit) != 0, np.int32(self.causes.index(cause) + 1), code)
        own = code, member, step.astype(np.int32)
        return Failure(*map(partial(jnp.where, earlier.code != 0), earlier, own))

    def _scan(self, eqn: Any, args: list[Any], failure: Failure) -> tuple[Any, Failure]:
        consts, start, xs = scan_operands(eqn, args)

        def step(carry: Any, x: Any) -> tuple[Any, Any]:
            results, failure = self.run(eqn.params["jaxpr"], [*consts, *carry[0], *x], carry[1])
            return (results[: len(start)], failure), results[len(start) :]

        options = {key: eqn.params[key] for key in ("length", "reverse")}
        (last, failure), ys = lax.scan(step, (start, failure), xs, **options)
        return [*last, *ys], failure

    def _while(self, eqn: Any, args: list[Any], failure: Failure) -> tuple[Any, Failure]:
        """Evaluate the `while` equation on `args`, and return its results and first failed check.

        That is `failure` if it already holds one. Under `vmap` the condition is an array, and batch
        elements whose condition is false keep their values.
        """
        params = eqn.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def tested(values: list[Any], failure: Failure) -> tuple[Array, list[Any], Failure]:
            (holds,), failure = self.run(params["cond_jaxpr"], [*args[:first], *values], failure)
            return holds, values, failure

        def step(carry: tuple[Array, list[Any], Failure]) -> tuple[Array, list[Any], Failure]:
            holds, old, failure = carry
            new, failure = self.run(params["body_jaxpr"], [*args[first:second], *old], failure)
            if holds.shape:
                masks = (jnp.expand_dims(holds, range(holds.ndim, x.ndim)) for x in old)
                new = list(map(jnp.where, masks, new, old))
            return tested(new, failure)

        return lax.while_loop(lambda x: x[0].any(), step, tested(args[second:], failure))[1:]

    def _holds_notes(self, eqn: Any) -> bool:
        if eqn.primitive is members_p:
            bodies = [opened(eqn.params["program"].jaxpr)[0]] if self.in_models else []
        else:
            bodies = [*jaxprs_in_params(eqn.params)] if (body := called(eqn)) is None else [body]
        inner = (each for jaxpr in bodies for each in jaxpr.eqns)
        return eqn.primitive is note_p or any(map(self._holds_notes, inner))
