from datetime import timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from app.store.records import Head, Version


def test_metrics_tell_the_configuration(service, network):
    plan = network.load().get("/status")["configuration"]
    found = {
        (sample.name, *(v for k, v in sample.labels.items() if k != "network")): sample.value
        for family in text_string_to_metric_families(service.http.get("/metrics").text)
        for sample in family.samples
        if sample.labels.get("network", network.id) == network.id
    }
    assert found["celltide_power_watts",] == plan["power_w"]
    assert found["celltide_cells", "off"] == found["celltide_switches_total",] == plan["sleeps"]
    assert found["celltide_runs_total", "published"] == found["celltide_workers",] == 1
    assert found["celltide_condition", "StaleMeasurements"] == 0


def test_energy_is_saved_only_while_a_configuration_is_valid(network):
    version = Version(**network.load(validity_s=3600).get("/status")["configuration"])
    saving_kw = (version.all_on_power_w - version.power_w) / 1e3
    head = Head(id="n", uid="u", due_at=version.published_at, published=version)
    saved = [head.energy_at(version.published_at + timedelta(hours=h)) for h in (-1, 0.5, 9)]
    assert [e.saved_kwh for e in saved] == pytest.approx([0, saving_kw / 2, saving_kw], rel=0.02)
