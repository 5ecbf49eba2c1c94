"""Whether the models have the right form: score tests of the terms that they lack, and choosing among those."""
