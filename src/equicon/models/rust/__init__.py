"""Optimal replacement of bus engines (Rust 1987)."""

from equicon.models.rust.model import Rust

__all__ = ["Rust"]
