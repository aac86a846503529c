"""The methods: each a network, a logic class and a training objective."""

import os

# Where Linux has huge pages, torch can ask for them as NumPy does, which saves a tenth of a case's time.
# It reads this when it makes its first tensor.
if os.path.isdir("/sys/kernel/mm/transparent_hugepage"):
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
