"""The paper's experiments, as `docs/paper.md` reports them."""
