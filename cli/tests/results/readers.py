"""Reads one of Ebbtide's outputs with a library that is not ours, and prints what it saw as JSON."""

import csv
import json
import math
import sys
import urllib.request
from pathlib import Path
from xml.etree import ElementTree


def read_hlog(name: str) -> object:
    from hdrh.histogram import HdrHistogram
    from hdrh.log import HistogramLogReader

    def blank() -> HdrHistogram:
        return HdrHistogram(1, 10**13, 3)

    def figures(times: HdrHistogram) -> dict[str, float]:
        # A percentile is the sample whose rank is rounded up. This library would round to nearest.
        count = times.get_total_count()
        shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p999": 0.999, "max": 1.0}
        marks = {key: 100 * math.ceil(share * count) / count for key, share in shares.items()}
        seconds = {key: times.get_value_at_percentile(at) / 1e9 for key, at in marks.items()}
        return seconds | {"mean": times.get_mean_value() / 1e9, "count": count}

    reader = HistogramLogReader(name, blank())
    totals: dict[str, HdrHistogram] = {}
    intervals: dict[str, list[dict[str, float]]] = {}
    while (times := reader.get_next_interval_histogram()) is not None:
        totals.setdefault(times.get_tag(), blank()).add(times)
        span = {
            "start": times.get_start_time_stamp() / 1e3,
            "end": times.get_end_time_stamp() / 1e3,
        }
        intervals.setdefault(times.get_tag(), []).append(figures(times) | span)
    return {tag: {"total": figures(totals[tag]), "intervals": intervals[tag]} for tag in totals}


def read_junit(name: str) -> object:
    suite = ElementTree.parse(name).getroot()[0]
    cases = {case.get("name"): case[0].tag for case in suite.iter("testcase")}
    return {"suite": suite.attrib, "cases": cases}


def read_csv(name: str) -> object:
    with open(name, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def read_metrics(url: str) -> object:
    from prometheus_client.parser import text_string_to_metric_families

    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    families = text_string_to_metric_families(direct.open(url, timeout=30).read().decode())
    samples = [sample for family in families for sample in family.samples]
    return {sample.name: [sample.labels, sample.value] for sample in samples if sample.value}


def read_schema(name: str) -> object:
    """For each YAML file here, the places at which it does not fit the schema."""
    import jsonschema
    import yaml

    schema = json.loads(Path(name).read_text(encoding="utf-8"))
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)

    def misfits(file: Path) -> list[str]:
        documents = yaml.safe_load_all(file.read_text(encoding="utf-8"))
        scenarios = [document for document in documents if document.get("kind") == "Scenario"]
        return [error.message for it in scenarios for error in validator.iter_errors(it)]

    return {str(file): misfits(file) for file in Path().rglob("*.yaml")}


if __name__ == "__main__":
    json.dump(globals()[f"read_{sys.argv[1]}"](sys.argv[2]), sys.stdout)
