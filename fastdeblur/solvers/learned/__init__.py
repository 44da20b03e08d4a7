"""The learned default: a few steps, the networks that mix them, and the solve that finishes the mix."""
