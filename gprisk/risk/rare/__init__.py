"""The search for rare failures: the ways to fail, a proposal that reaches them, their regions."""
