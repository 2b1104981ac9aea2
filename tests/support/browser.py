"""A report that is open in Chromium, read by mouse or by finger."""

import numpy as np

LAPTOP, PHONE = 1366, 390
_PIXEL = """([id, x, y]) => {
    const chart = document.getElementById(id), {xaxis, yaxis} = chart._fullLayout;
    chart.scrollIntoView({block: "center"});
    const box = chart.getBoundingClientRect();
    return [box.left + xaxis._offset + xaxis.d2p(x), box.top + yaxis._offset + yaxis.d2p(y)];
}"""


class Reader:
    """A tab that opens reports from disk. A phone has a touch screen and no mouse."""

    def __init__(self, browser, width=LAPTOP):
        self.errors, self.requests, self.width = [], [], width
        self.by_finger, self._address = width == PHONE, None
        self.page = browser.new_page(
            viewport={"width": width, "height": 900},
            has_touch=self.by_finger,
            is_mobile=self.by_finger,
            offline=True,
            timezone_id="Asia/Kolkata",
        )
        self.page.on("console", lambda said: said.type == "error" and self.errors.append(said.text))
        self.page.on("pageerror", self.errors.append)
        self.page.route(lambda url: url != self._address, self._block)

    def open(self, path):
        self.errors.clear()
        self.requests.clear()
        self._address = path.as_uri()
        self.page.goto(self._address)
        self.settle()
        return self

    def _block(self, route):
        self.requests.append(route.request.url)
        route.abort()

    def faults(self):
        """Return the errors, the requests, and the pixels by which the page is too wide."""
        overflow = self.page.evaluate("document.documentElement.scrollWidth") - self.width
        return self.errors, self.requests, overflow

    def settle(self):
        self.page.evaluate("new Promise(requestAnimationFrame)")
        self.page.wait_for_selector("main[aria-busy=false]")

    def pixel(self, chart, x, y):
        return self.page.evaluate(_PIXEL, [chart, x, y])

    def click_at(self, x, y):
        (self.page.touchscreen.tap if self.by_finger else self.page.mouse.click)(x, y)
        self.settle()

    def click(self, chart, x, y):
        self.click_at(*self.pixel(chart, x, y))

    def press(self, selector):
        (self.page.tap if self.by_finger else self.page.click)(selector)
        self.settle()

    def drag(self, *points):
        """Drag through some pixels."""
        legs = (np.linspace(*points[k : k + 2], 5)[1:] for k in range(len(points) - 1))
        path = np.vstack([points[0], *legs]).tolist()
        if self.by_finger:
            screen = self.page.context.new_cdp_session(self.page)
            for k, (x, y) in enumerate(path):
                touch = {"touchPoints": [{"x": x, "y": y}]}
                kind = "touchMove" if k else "touchStart"
                screen.send("Input.dispatchTouchEvent", {"type": kind} | touch)
            screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        else:
            self.page.mouse.move(*path[0])
            self.page.mouse.down()
            for point in path[1:]:
                self.page.mouse.move(*point)
            self.page.mouse.up()
        self.settle()

    def select(self, label):
        self.page.select_option("#source", label=label)
        self.settle()

    def slide(self, label, cell):
        self.page.get_by_label(label).fill(str(cell))
        self.settle()

    def text(self, selector):
        return self.page.inner_text(selector)

    def texts(self, selector):
        """Return the words of the elements that are shown."""
        return self.page.locator(f"{selector} >> visible=true").all_text_contents()

    def traces(self, chart):
        return self.page.evaluate("id => document.getElementById(id).data", chart)

    def trace(self, chart, name):
        [found] = (each for each in self.traces(chart) if each.get("name") == name)
        return found

    def ranges(self):
        """Return the map's ranges in metres, ``(2, 2)``."""
        axes = "['xaxis', 'yaxis'].map(name => document.getElementById('map').layout[name].range)"
        return np.array(self.page.evaluate(axes))

    def marked(self):
        """Return the sites that stand out on the map, and their places."""
        markers = self.trace("map", "sites")
        return dict(zip(markers["customdata"], np.c_[markers["x"], markers["y"]], strict=True))

    def peak(self):
        """Return where the map's power is highest."""
        drawn = self.traces("map")[0]
        row, column = np.unravel_index(np.argmax(drawn["z"]), np.shape(drawn["z"]))
        return np.array([drawn["x"][column], drawn["y"][row]])
