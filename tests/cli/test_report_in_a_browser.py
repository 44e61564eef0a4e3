import os
import re
import shutil

import pytest

from tests.cli.running import MARKUP

webdriver = pytest.importorskip("selenium.webdriver")

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1280,1200"
)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not both on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in [*FLAGS.split(), f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def find(browser, selector):
    return browser.find_element("css selector", selector)


def wait_for(browser, condition):
    from selenium.webdriver.support.wait import WebDriverWait

    return WebDriverWait(browser, 20, 0.05).until(lambda _: condition())


def intensity_at(browser, x, y):
    """Point at a place of the 10 × 5 plot, and read what the page says."""
    picture, readout = find(browser, ".map image"), find(browser, "#readout")
    browser.execute_script("arguments[0].textContent = ''", readout)
    offset = (x / 10 - 0.5) * picture.size["width"], (0.5 - y / 5) * picture.size["height"]
    webdriver.ActionChains(browser, 0).move_to_element_with_offset(picture, *offset).perform()
    return float(re.search(r"intensity about (\S+)", wait_for(browser, lambda: readout.text))[1])


def test_the_page_is_whole_and_names_stay_text(browser, in_space):
    browser.get((in_space.out / "report.html").as_uri())
    assert MARKUP in find(browser, "table").text
    assert not browser.find_elements("css selector", "#injected, #step")
    widths = browser.execute_script("return [...document.images].map((i) => i.naturalWidth)")
    assert len(widths) == 2 and all(widths)
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []


def test_the_map_shows_the_tables_values(browser, in_space):
    browser.get((in_space.out / "report.html").as_uri())
    table = in_space.table("intensity.csv")
    for _, cell in table.iloc[[8, 40, 64]].iterrows():
        assert intensity_at(browser, cell.x, cell.y) == pytest.approx(cell.intensity, rel=0.07)


def test_the_slider_moves_through_time(browser, in_time):
    browser.get((in_time.out / "report.html").as_uri())
    caption, dots = find(browser, "#caption"), find(browser, "#events path")
    first_dots = dots.get_attribute("d")
    assert "2021-03-01" in caption.text
    assert intensity_at(browser, 2.7, 3.7) > 3 * intensity_at(browser, 7.3, 3.7)
    find(browser, "#step").send_keys(webdriver.Keys.END)
    assert "2021-03-22" in caption.text and dots.get_attribute("d") != first_dots
    assert 3 * intensity_at(browser, 2.7, 3.7) < intensity_at(browser, 7.3, 3.7)
    find(browser, "#play").click()
    wait_for(browser, lambda: "2021-03-22" not in caption.text)
    assert browser.get_log("browser") == []


def test_the_page_fits_a_phone(browser, in_time):
    browser.set_window_size(500, 900)
    browser.get((in_time.out / "report.html").as_uri())
    overflow = browser.execute_script("return document.body.scrollWidth - innerWidth")
    browser.set_window_size(1280, 1200)
    assert overflow <= 0
