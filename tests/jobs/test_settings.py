import json
import logging
import re
import subprocess
import sys
from pathlib import Path

import pytest

from lisco_core.errors import InvalidInputError
from lisco_core.logs import JsonFormatter, TextFormatter
from lisco_core.settings import Settings
from tests.support.server import environment


def test_the_manual_lists_exactly_the_settings():
    manual = (Path(__file__).parents[2] / "docs" / "deployment.md").read_text()
    listed = re.findall(r"^\| `LISCO_(\w+)` \|", manual, re.MULTILINE)
    assert sorted(name.lower() for name in listed) == sorted(Settings.model_fields)


def test_a_wrong_setting_is_named_and_its_value_is_not_repeated(monkeypatch):
    monkeypatch.setenv("LISCO_DATABASE_URL", "mysql://me:hunter2@db/lisco")
    monkeypatch.setenv("LISCO_LEASE_S", "0")
    with pytest.raises(InvalidInputError, match=r"LISCO_DATABASE_URL: must look like .*LISCO_LEASE_S") as caught:
        Settings.from_environment()
    assert "hunter2" not in caught.value.message


def test_printed_settings_hold_no_secret():
    secrets = {"database_url": "postgresql://me:hunter2@db/x", "broker_url": "redis://:hunter2@queue"}
    assert "hunter2" not in repr(Settings(api_key="hunter2", solve_key="hunter2", **secrets))


def test_users_text_cannot_forge_a_log_line():
    record = logging.makeLogRecord({"msg": "Failed", "levelname": "INFO", "cause": 'a\n{"level": "error"}'})
    assert json.loads(JsonFormatter().format(record))["cause"] == record.cause
    assert "\n" not in JsonFormatter().format(record) + TextFormatter().format(record)


def test_a_worker_without_a_broker_says_so(tmp_path):
    run = subprocess.run([sys.executable, "-m", "worker"], env=environment(tmp_path), capture_output=True, text=True)
    assert run.returncode == 1
    assert run.stderr.startswith("Error: LISCO_BROKER_URL: is not set")
