import os

import pytest

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
pytest.register_assert_rewrite("tests.service.serving")
