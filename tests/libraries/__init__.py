"""Against the real packages, outside CI:  pip install -e ".[libraries]" && python -m pytest tests/libraries"""
