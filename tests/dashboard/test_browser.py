"""The dashboard in headless Chromium."""

import csv
import re

import pytest
from playwright.sync_api import expect

from tests.dashboard.records import MARKUP, day
from tests.dashboard.visiting import every_page
from tests.harness import bodies

expect.set_options(timeout=30_000)


@pytest.fixture
def stranger(browser, filled):
    """A tab. Its test fails if it opens a dialog, breaks the policy or asks another server."""
    context = browser.new_context(base_url=filled.admin_url)
    tab, faults, asked = context.new_page(), [], []
    tab.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    tab.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    tab.on("request", lambda request: asked.append(request.url))
    yield tab
    context.close()
    assert faults == []
    assert [url for url in asked if not url.startswith((f"{filled.admin_url}/", "data:"))] == []


@pytest.fixture
def tab(stranger, filled):
    stranger.goto(filled.sign_in_link)
    return stranger


def figure(tab, title):
    return tab.locator(".tile", has_text=title).locator(".value")


def table(tab, title):
    return tab.get_by_role("table", name=title, exact=True)


def test_the_printed_link_signs_in_and_leaves_the_address_bar(tab):
    expect(tab).to_have_url("/")
    expect(figure(tab, "Active installations")).to_have_text("3")
    assert tab.evaluate("document.cookie") == ""


def test_a_token_signs_in_to_the_page_that_was_shared_until_signing_out(stranger, filled):
    stranger.goto("/installs?range=7d")
    for token in ("wrong", filled.create_token("read").secret):
        stranger.get_by_label("Read token").fill(token)
        with stranger.expect_navigation():
            stranger.get_by_role("button", name="Sign in").click()
    expect(stranger).to_have_url("/installs?range=7d")
    expect(figure(stranger, "Install attempts")).to_have_text("3")
    stranger.get_by_role("button", name="Sign out").click()
    expect(stranger).to_have_url("/login")
    assert stranger.goto("/installs").status == 401


def test_a_preset_changes_the_range_and_follows_to_other_pages(tab):
    tab.get_by_role("link", name="7 days").click()
    expect(figure(tab, "Active installations")).to_have_text("2")
    tab.get_by_role("link", name="Installs", exact=True).click()
    expect(tab).to_have_url("/installs?range=7d")
    expect(figure(tab, "Install attempts")).to_have_text("3")


def test_custom_days_change_the_range_and_keep_the_filters(tab):
    tab.goto("/installs?version=1.0")
    tab.get_by_title("Choose the days").click()
    tab.get_by_label("First day").fill(str(day(45)))
    tab.get_by_label("Last day").fill(str(day(3)))
    tab.get_by_role("button", name="Apply").click()
    expect(tab).to_have_url(f"/installs?since={day(45)}&until={day(3)}&version=1.0")
    expect(figure(tab, "Install attempts")).to_have_text("1")


def test_a_click_on_a_value_filters_and_a_click_on_its_chip_undoes_that(tab):
    table(tab, "SDKs and components").get_by_role("link", name="python").click()
    expect(tab).to_have_url("/adoption?sdk=python")
    expect(figure(tab, "Pings")).to_have_text("3")
    tab.get_by_role("link", name="Remove filter: SDK is python").click()
    expect(figure(tab, "Pings")).to_have_text("5")
    table(tab, "Operating systems").get_by_role("link", name="(none)").click()
    expect(figure(tab, "Pings")).to_have_text("1")


def test_a_csv_holds_the_table_as_filtered(tab):
    tab.goto("/installs?range=7d&os=linux")
    with tab.expect_download() as download:
        tab.get_by_role("link", name="Versions as CSV").click()
    assert download.value.suggested_filename == "installs.csv"
    rows = csv.DictReader(download.value.path().read_text().splitlines())
    assert [(row["version"], row["attempts"]) for row in rows] == [("1.0", "3")]


@pytest.mark.parametrize(
    ("path", "title"),
    [("/adoption", "Versions"), ("/installs", "Versions"), ("/usage", "App versions")],
)
def test_markup_in_a_version_stays_text(tab, path, title):
    tab.goto(path)
    table(tab, title).get_by_role("link", name=MARKUP, exact=True).click()
    expect(tab.locator(".chip b")).to_have_text(MARKUP)
    expect(tab.locator(".tile .value").first).to_have_text("1")
    expect(tab.locator("main img, [onerror]")).to_have_count(0)


def test_markup_stays_text_in_a_chart(tab):
    tab.goto(f"/installs?since={day(20)}&until={day(20)}&grain=day")
    chart = tab.get_by_role("img", name="Attempts by version")
    chart.locator(".period").hover()
    expect(chart.locator("text", has_text=MARKUP[:19])).to_be_visible()
    expect(tab.locator("main img, [onerror]")).to_have_count(0)


def test_the_keyboard_alone_reaches_a_filter(tab):
    tab.goto("/usage")
    wanted = table(tab, "Modules").get_by_role("link", name="memory")
    for _ in range(90):
        tab.keyboard.press("Tab")
        if wanted.evaluate("link => link === document.activeElement"):
            break
    expect(wanted).to_have_css("outline-style", "solid")
    tab.keyboard.press("Enter")
    expect(figure(tab, "Feature events")).to_have_text("1")


def test_the_switcher_keeps_the_page_and_the_days(tab):
    tab.goto("/errors?range=90d")
    tab.get_by_title("Switch app").click()
    tab.get_by_role("link", name="frob").click()
    expect(tab).to_have_url("/errors?app=frob&range=90d")
    tab.get_by_role("link", name="Events", exact=True).click()
    table(tab, "Events").get_by_role("link", name="build").click()
    table(tab, "cached").get_by_role("link", name="true").click()
    expect(tab).to_have_url("/event?app=frob&range=90d&name=build&props.cached=true")
    expect(figure(tab, "Events")).to_have_text("1")


def test_the_form_adds_any_filter(tab):
    tab.goto("/events?app=frob")
    tab.get_by_title("Add a filter").click()
    tab.get_by_label("Field").fill("props.ms")
    tab.get_by_label("Test").select_option("is not")
    tab.get_by_role("button", name="Add filter").click()
    expect(tab).to_have_url("/events?app=frob&where=props.ms%21%3D")
    expect(figure(tab, "Events")).to_have_text("11")


def test_the_form_builds_a_funnel(tab):
    tab.goto("/funnel?app=frob")
    tab.get_by_role("link", name="init").click()
    tab.get_by_label("Step 2").fill("build")
    tab.get_by_label("Step 3").fill("deploy")
    tab.get_by_role("button", name="Show").click()
    expect(table(tab, "Funnel").locator("[data-label=Installations]")).to_have_text(["2", "2", "1"])


def test_the_explorer_takes_a_grain_a_field_and_a_stat(tab):
    tab.goto("/explore?app=frob&name=lint&report=events")
    tab.get_by_label("Over time").select_option("by month")
    tab.get_by_label("Sum, median and p95 of").fill("props.ms")
    tab.get_by_role("button", name="Show").click()
    cells = [re.compile(f"{day(15):%Y-%m}"), "lint", "11", "1", "55", "5", "10"]
    expect(table(tab, "Rows").locator("td")).to_have_text(cells)
    expect(tab.get_by_role("img", name="Events by month")).to_be_visible()


def test_live_shows_a_record_as_it_comes_and_leads_to_its_timeline(browser, start_gateway):
    gateway = start_gateway()
    with browser.new_context(base_url=gateway.admin_url) as context:
        tab = context.new_page()
        tab.goto(gateway.sign_in_link)
        tab.goto("/live")
        expect(tab.get_by_text("Nothing has arrived yet")).to_be_visible()
        gateway.post("/collect", [bodies.event(installationId=who) for who in ("me", "another")])
        gateway.post("/v1/ping", bodies.ping(sdk="cobol"))
        expect(tab.get_by_role("link", name="cobol")).to_be_visible()
        tab.get_by_role("link", name="me", exact=True).click()
        expect(tab.get_by_role("heading", name="1 record of me")).to_be_visible()


_CELLS_OUT_OF_SIGHT = """() => {
  document.querySelectorAll("details.figures").forEach(table => table.open = true);
  return [...document.querySelectorAll("tbody td, tbody th")].filter(cell => {
    const box = cell.getBoundingClientRect();
    return !box.width || box.right > cell.closest(".card").getBoundingClientRect().right;
  }).map(cell => cell.closest("table").ariaLabel);
}"""


@pytest.mark.slow
def test_on_a_phone_no_page_is_too_wide_and_no_table_loses_a_column(tab):
    tab.set_viewport_size({"width": 360, "height": 740})
    others = ("/login", f"/installs?version={'9' * 128}", "/funnel?app=frob&steps=init,build")
    for path in (*every_page("frob", "build"), *others, "/explore?report=installs"):
        tab.goto(path)
        assert tab.evaluate(_CELLS_OUT_OF_SIGHT) == [], path
        assert tab.evaluate("document.documentElement.scrollWidth") == 360, path


def test_the_colours_follow_the_system(tab):
    def brightness(scheme):
        tab.emulate_media(color_scheme=scheme)
        colour = tab.evaluate("getComputedStyle(document.body).backgroundColor")
        return sum(map(int, colour.removeprefix("rgb(").removesuffix(")").split(","))) / 3

    assert brightness("dark") < 50 < 200 < brightness("light")
