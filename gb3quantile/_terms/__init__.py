"""From a formula or a list of columns to terms. This layer knows nothing of the distribution.

Each kind of term has a file, with a `Variable` for what a formula asks for and a `Term` for what is
built from the training rows. Importing that file here registers both. `formula` reads the text.
"""

from . import cyclic, factor, group, interaction, number, polynomial, process, smooth  # noqa: F401
