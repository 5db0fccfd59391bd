"""Constraints and penalties. Each lowers itself to rows and costs, through a `Builder`."""
