# Short for `python tasks.py TARGET`.
PYTHON ?= python3

.PHONY: demo test lint benchmark oldest

demo test lint benchmark oldest:
	$(PYTHON) tasks.py $@
