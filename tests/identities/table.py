"""The table of identities: every public class and function, with every form of its input.

An identity needs no reference, so it holds on any input. A new public name must join the table:
`test_table.py` fails until an entry uses it. `entry.py` says what an entry consists of.
"""

from identities import arrivals, bayes, derived, fitting, laws, losses, refitting, risk, sums

PARTS = losses, derived, sums, laws, risk, fitting, refitting, bayes, arrivals
TABLE = {entry.name: entry for part in PARTS for entry in part.ENTRIES}
