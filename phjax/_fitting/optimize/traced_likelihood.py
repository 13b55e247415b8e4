"""The likelihood of tables and auxiliary parameters, inside compiled code.

The tables hold the diagonal of T, which counts as a variable of its own.
"""

import enum
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.namespaces import EitherArray
from ..._core.programs import wants_fallback
from ..._core.transforms.loops import mapped
from ..._core.transforms.one_pass import in_one_pass
from ..._data import Rows
from ..._likelihood import Family, Model, em_terms, row_log_likelihoods
from ..parameters.specification import Specification
from ..parameters.tables import chain_of
from .traced_model import Settings, build_model


class Terms(enum.Enum):
    """Which of the `EMTerms` (total, observed, truncated) are summed and differentiated."""

    TOTAL = (True, False, False)
    OBSERVED = (False, True, False)
    COMPLETE = (False, True, True)  # the paths of the rows, and those that truncation hid


class ValuesAndGradients(NamedTuple):
    """The result for one model, or with a leading axis for several.

    Attributes:
        values: The log-likelihood, whichever terms were differentiated, or NaN if it is not known.
        in_table: The gradient in all entries of the chain, of shape (p + 1, p + 1).
        in_auxiliary: The gradient in the auxiliary parameters.
    """

    values: EitherArray
    in_table: EitherArray
    in_auxiliary: EitherArray


class TableLikelihood(NamedTuple):
    """The likelihood of one model at a time on some `rows`, in their precision."""

    rows: Rows
    family: Family
    settings: Settings
    acts_on_start: bool

    def value_and_gradients(
        self, table: Array, auxiliary: Array, term_mask: Bool[Array, " 3"]
    ) -> ValuesAndGradients:
        """The weighted log-likelihood, and the gradient of those of its `Terms` that are set."""

        def selected_terms(table: Array, auxiliary: Array) -> tuple[Array, Array]:
            terms = em_terms(self._model(table, auxiliary), self.rows)
            value = terms.total
            kinds = self.rows.kinds
            if (kinds.left_truncation or kinds.right_truncation) and not wants_fallback():
                # A row may underflow in the truncated term alone.
                value = jnp.where(jnp.isnan(terms.truncated), jnp.nan, value)
            return jnp.where(term_mask, jnp.stack(terms), 0).sum(), value

        gradient = in_one_pass(jax.grad(selected_terms, (0, 1), has_aux=True))
        (in_table, in_auxiliary), value = gradient(table, auxiliary)
        return ValuesAndGradients(value, in_table, in_auxiliary)

    def row_values(self, table: Array, auxiliary: Array) -> Float[Array, " rows"]:
        """The log-likelihood of each row, without its weight."""
        return row_log_likelihoods(self._model(table, auxiliary), self.rows)

    def _model(self, table: Array, auxiliary: Array) -> Model:
        chain = chain_of(table)
        return build_model(
            chain, self.family, auxiliary, self.settings, self.rows, self.acts_on_start
        )


@dataclass(frozen=True)
class TracedLikelihood:
    """What `CompiledLikelihood` is to the host. It computes in `dtype`, and takes any precision."""

    rows: Rows
    family: Family
    specification: Specification
    dtype: np.dtype

    @property
    def zeros(self) -> Array:
        """The weight of the observations of the atom."""
        return self.rows.zeros

    def __call__(self, tables: Array, auxiliary: Array, terms: Terms | Array) -> ValuesAndGradients:
        """The result for a batch of models. The `terms` may be traced, as three Booleans."""
        mask = jnp.asarray(terms.value if isinstance(terms, Terms) else terms)
        likelihood = self._of_tables()

        def of_model(table: Array, auxiliary: Array) -> ValuesAndGradients:
            return likelihood.value_and_gradients(table, auxiliary, mask)

        results = mapped(of_model)(tables.astype(self.dtype), auxiliary.astype(self.dtype))
        return jax.tree.map(lambda result: result.astype(tables.dtype), results)

    def row_values(self, table: Array, auxiliary: Array) -> Float[Array, " rows"]:
        """For one model, the log-likelihood of each row without its weight."""
        return self._of_tables().row_values(table.astype(self.dtype), auxiliary.astype(self.dtype))

    def _of_tables(self) -> TableLikelihood:
        rows = replace(self.rows, mean_weights=None)
        rows = jax.tree.map(lambda column: column.astype(self.dtype), rows)
        settings = Settings.fixed(self.specification, self.dtype)
        return TableLikelihood(rows, self.family, settings, self.specification.effect == "start")
