"""Compile the kernels now, unless that has been done."""

import logging

from nodes.kernels import compiler

logging.basicConfig(format="%(message)s", level=logging.INFO)
compiler.stored()
