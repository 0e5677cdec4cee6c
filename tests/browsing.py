"""Helpers for the tests that look at a page in Chromium."""

OVERLAPS = """() => [...document.querySelectorAll('.figure')].flatMap(figure => {
    const texts = [...figure.querySelectorAll('.gtitle, .legendtext, .axis-title, [class^=g-x] text, .textpoint')];
    const boxes = texts.filter(text => text.textContent).map(text => [text.textContent, text.getBoundingClientRect()]);
    const meet = (a, b) => a.left + 1 < b.right && b.left + 1 < a.right && a.top + 1 < b.bottom && b.top + 1 < a.bottom;
    return boxes.flatMap(([a, box], i) => boxes.slice(0, i).filter(pair => meet(box, pair[1])).map(([b]) => [a, b]));
})"""


def visit(browser, file, width=1280):
    page, problems = browser.new_page(offline=True, viewport={"width": width, "height": 800}), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("request", lambda request: request.url != file.as_uri() and problems.append(request.url))
    page.goto(file.as_uri())
    page.wait_for_function("[...document.querySelectorAll('.figure')].every(figure => figure.querySelector('.gtitle'))")
    assert problems == []
    return page


def labels(page, selector):
    return page.locator(selector).all_text_contents()


def overlaps(page):
    """The pairs of titles and labels that are printed over each other."""
    return page.evaluate(OVERLAPS)
