<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="ebbtide">
  <testsuite name="{{ name }}" tests="{{ cases.len() }}" failures="{{ self.count(Verdict::Fail) }}" errors="{{ self.count(Verdict::Inconclusive) }}" skipped="0" time="{{ seconds|fmt("{:.3}") }}">
{%- for case in cases %}
    <testcase classname="{{ name }}" name="{{ case.name }}">
{%- match case.verdict %}
{%- when Verdict::Pass %}<system-out>{{ case.message }}</system-out>
{%- when Verdict::Fail %}<failure message="{{ case.message }}">{{ case.message }}</failure>
{%- when Verdict::Inconclusive %}<error message="{{ case.message }}">{{ case.message }}</error>
{%- endmatch -%}
    </testcase>
{%- endfor %}
    <system-out>{{ output }}</system-out>
  </testsuite>
</testsuites>
