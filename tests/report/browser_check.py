"""Opens reports in headless Chromium: python -m tests.report.browser_check [SCREENSHOT_FOLDER]"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np

from rvsim.report import write_report
from rvsim.store.store import Store
from tests.report import cases
from tests.report.cases import HOSTILE
from tests.report.chromium import Chromium

PLOTS = "[...document.querySelectorAll('.plot')].filter((plot) => plot.offsetParent)"
CARDS = "[...document.querySelectorAll('#courses b')].map((id) => id.textContent)"
SPANS = "[...document.querySelectorAll('.hourly')].map((plot) => plot.layout.xaxis.range)"
# Each plot holds a line, a dot, a bar or a map of some size.
ALL_DRAWN = f"""(!document.getElementById('courses') || {CARDS}.length) && {PLOTS}.every((plot) =>
    [...plot.querySelectorAll('.trace .js-line, .trace path.point, .trace .point path, .hm image')]
        .some((mark) => mark.getBBox().width > 0))"""
SLIDER = "document.querySelector('#network [type=range]')"
SLIDE = f"""new Promise((done) => {{
    document.addEventListener('painted', ({{ detail: {{ elements, state }} }}) => done([elements,
        [...state.value].map((value) => isNaN(value) ? null : value), state.out,
        document.querySelector('#network output').value]), {{ once: true }});
    {SLIDER}.value = %d; {SLIDER}.dispatchEvent(new Event('input')); }})"""


def find(browser, words):
    browser.value("document.querySelector('#chooser input').select()")
    browser.value("document.querySelector('#chooser input').focus()")
    browser.call("Input.insertText", text=words)
    browser.wait_for(ALL_DRAWN)


def choose(browser, select, index):
    browser.value(f"""{{ const select = document.querySelector({select!r});
        select.selectedIndex = {index}; select.dispatchEvent(new Event('change')); }}""")


def middle_of_first_plot(browser):
    browser.value("scrollTo(0, 0)")
    box = browser.value("document.querySelector('.nsewdrag').getBoundingClientRect().toJSON()")
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def check_course(browser, folder, control):
    """What the browser unpacked is what the store holds, to five digits."""
    find(browser, control)
    assert browser.value(CARDS) == [control]
    drawn = browser.value("document.querySelector('#courses .plot').data.map(({y}) => y)")
    with Store.read(folder) as store:
        k = store.study.system.index[control]
        stored = [
            (np.nan if hour.ideal is None else hour.ideal[k], hour.setting[k])
            for hour in store.hours()
        ]
    np.testing.assert_allclose(np.array(drawn, float), np.transpose(stored)[-len(drawn) :], 6e-5)
    return len(drawn)


def check_network(browser, folder):
    """At each place of the slider, the diagram has the stored hour's voltages and outages."""
    with Store.read(folder) as store:
        grid, hours = store.study.system.grid, list(store.hours())
    places = browser.value(f"{SLIDER}.focus(), Number({SLIDER}.max) + 1")
    assert min(len(hours), 24) <= places <= len(hours)
    for place in np.unique(np.linspace(0, places - 1, 8).astype(int)):
        elements, vm_pu, out, words = browser.value(SLIDE % place)
        hour = hours[int(re.search(r"step (\d+)", words)[1])]
        assert hour.step == place or places < len(hours)
        assert ("no solution" in words) == (hour.status == "failed")
        buses = {int(e["label"]): k for k, e in enumerate(elements) if e["kind"] == "bus"}
        drawn_pu = np.array(vm_pu, float)[list(buses.values())]
        stored_pu = np.abs(hour.v_pu)[[grid.bus_index[number] for number in buses]]
        if hour.states == 1:
            np.testing.assert_allclose(drawn_pu, stored_pu, atol=6e-6)
            lines = (e for e, off in zip(elements, out, strict=True) if off and len(e["at"]) == 2)
            tripped = {grid.branch_labels[k] for k in hour.moment.outages.branches}
            assert {line["label"] for line in lines} == tripped


def check_troubled(browser, folder):
    assert check_course(browser, folder, "shunt:9") == 2
    assert HOSTILE in browser.value("document.querySelector('#courses figcaption').textContent")
    lines = f"[...{PLOTS}[1].querySelector('.trace').querySelectorAll('.js-line')]"
    widths = browser.value(f"{lines}.map((line) => line.getBBox().width).filter(Boolean)")
    assert len(widths) == 2, f"the failed hours cut the loss into a dot and two lines: {widths}"
    choose(browser, ".choice select", 1)
    browser.wait_for(ALL_DRAWN)
    shown = "document.querySelector('.choice > div:last-child')"
    for label in ("legendtext", "xtitle", "ytitle", "xtick:last-child text"):
        assert HOSTILE in browser.value(
            f"{shown}.querySelector('figure + figure .{label}').textContent"
        )
    browser.value(f"Plotly.Fx.hover({shown}.querySelector('figure + figure .plot'), {{xval: 1}})")
    browser.wait_for(f"{shown}.querySelector('.hoverlayer text')")
    assert HOSTILE in browser.value(
        f"{shown}.querySelector('figure + figure .hoverlayer').textContent"
    )


def check_clock_change(browser, _):
    for step, offset in ((2, "+02:00"), (3, "+01:00")):
        browser.value(f"Plotly.Fx.hover({PLOTS}[0], {{xval: {step}}})")
        wanted = f"2025-10-26 02:00 {offset}"
        browser.wait_for(
            f"{PLOTS}[0].querySelector('.hoverlayer').textContent.includes({wanted!r})"
        )
    ticks = browser.value(f"{PLOTS}[0].layout.xaxis")
    assert ticks["tickvals"][ticks["ticktext"].index("27 Oct")] == 25
    choose(browser, "[aria-label=Day]", 1)
    browser.wait_for(f"{SPANS}.every(([from, to]) => to - from == 25)")


def check_long_and_wide(browser, folder):
    first_page = browser.value(CARDS)
    browser.value("document.querySelectorAll('#chooser button')[1].click()")
    browser.wait_for(ALL_DRAWN)
    assert len({*first_page, *browser.value(CARDS)}) == 12
    assert check_course(browser, folder, "shunt:12") == 2
    assert check_course(browser, folder, "vm:8") == 1

    x, y = middle_of_first_plot(browser)
    for action, along in (
        ("Moved", 0),
        ("Pressed", 0),
        ("Moved", 20),
        ("Moved", 40),
        ("Released", 40),
    ):
        browser.mouse(action, x + along, y, button="left", clickCount=1)
    browser.wait_for(f"{SPANS}.every(([from, to]) => to - from < 200)")
    browser.value(f"{PLOTS}[0].querySelector('.modebar-btn[data-title^=Reset]').click()")
    browser.wait_for(f"{SPANS}.every(([from, to]) => to - from == 1680)")


# The case, the least number of charts that it must show, and what else to check of it.
def check_shared_plotly(browser, folder):
    """A run's page draws from the comparison's script, wherever the folder is moved."""
    page = min(folder.rename(folder.with_name("moved")).glob("*/report.html"))
    browser.open(page, page.parents[1] / "report-plotly.js")
    browser.wait_for(ALL_DRAWN)
    assert page.stat().st_size < 1e6 and browser.value(f"{PLOTS}.length") >= 10


CHECKS = [
    (cases.troubled, 17, check_troubled),
    (cases.served, 14, None),
    (cases.empty, 0, None),
    (cases.one_hour, 13, None),
    (cases.no_devices, 10, None),
    (cases.all_failed, 11, None),
    (cases.clock_change, 16, check_clock_change),
    (cases.pegase, 18, None),
    (cases.long_and_wide, 12, check_long_and_wide),
    (cases.compared, 4, check_shared_plotly),
    (cases.sited, 2, None),
]


def main(scratch, screenshots):
    with Chromium(scratch / "profile") as browser:
        for fill, least, check_more in CHECKS:
            fill(folder := scratch / fill.__name__)
            page = write_report(folder)
            browser.open(page)
            browser.wait_for(ALL_DRAWN)
            charts, megabytes = browser.value(f"{PLOTS}.length"), page.stat().st_size / 1e6
            print(f"{folder.name}: {charts} charts, {megabytes:.2f} MB", flush=True)
            if screenshots:
                browser.screenshot(screenshots / f"{folder.name}.png")
            assert charts >= least and megabytes < 10
            assert browser.value("document.documentElement.scrollWidth <= innerWidth"), "too wide"
            if fill not in (cases.empty, cases.compared, cases.sited):
                browser.wait_for(SLIDER)
                check_network(browser, folder)
            if check_more:
                check_more(browser, folder)
            markup = "document.querySelector('img, .main-svg a, [onerror]')"
            assert not browser.value(f"Boolean(window.ran || {markup})"), "a name was obeyed"
            assert not browser.faults, browser.faults


if __name__ == "__main__":
    screenshots = Path(sys.argv[1]) if sys.argv[1:] else None
    if screenshots:
        screenshots.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        main(Path(scratch), screenshots)
