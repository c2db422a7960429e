// Uses the page as a reader would, and leaves what the scenario returns where the test finds it.
const all = (selector) => [...document.querySelectorAll(selector)];
const texts = (selector) => all(selector).map((element) => element.textContent);
const position = () => texts("#position")[0];
const cards = () => all(".card").map((card) => [...card.children].map((line) => line.textContent).join(" | "));
const lit = () => all(".hit [data-event]").map((element) => Number(element.dataset.event) + 1);
const click = (number) =>
  all(`[data-event="${number - 1}"] text`)[0].dispatchEvent(new MouseEvent("click", { bubbles: true }));

function press(key, times = 1, shiftKey = false) {
  for (let n = 0; n < times; n++) document.body.dispatchEvent(new KeyboardEvent("keydown", { key, shiftKey, bubbles: true }));
}

function report(scenario) {
  const errors = [];
  window.addEventListener("error", (error) => errors.push(error.message));
  const result = scenario();
  document.documentElement.textContent = `[[${encodeURIComponent(JSON.stringify(errors.length ? errors : result))}]]`;
}
