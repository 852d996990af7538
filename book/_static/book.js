// What the theme lacks: a sign on whatever scrolls, downloads from disk, and an order for the search.

function markWhatScrolls() {
  const hints = new Map();
  const mark = (box) => {
    const wide = box.scrollWidth > box.clientWidth + 1;
    box.classList.toggle("too-wide", wide);
    box.classList.toggle("fits", !wide);
    if (wide && !hints.has(box)) {
      hints.set(box, Object.assign(document.createElement("p"), { className: "scroll-hint" }));
      // A formula and its number share a row, and so the hint goes above both.
      (box.closest("div.math") ?? box).before(hints.get(box));
    }
    if (!hints.has(box)) return;
    const tall = box.scrollHeight > box.clientHeight + 1 && box.matches("table");
    hints.get(box).textContent = tall ? "Scrolls sideways and down ↘" : "Scrolls sideways →";
    hints.get(box).hidden = !wide;
  };
  // A folded cell gets its size only when it is opened.
  const observer = new ResizeObserver((changes) =>
    requestAnimationFrame(() => changes.forEach(({ target }) => mark(target))));
  const watch = (boxes) =>
    document.querySelectorAll(`.bd-article :is(${boxes})`).forEach((box) => observer.observe(box));
  watch("table.table, table.dataframe, .output table, pre");
  addEventListener("load", async () => {
    await window.MathJax?.startup?.promise;
    watch("div.math mjx-container");
  });
}

// Called by the script that publishing.py writes beside each notebook.
function saveNotebook(name, text) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/x-ipynb+json" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
}

// On a page that is opened from disk, a browser shows a linked file and will not save it.
function saveDownloads() {
  for (const link of document.querySelectorAll('a.btn-download-source-button[href$=".ipynb"]')) {
    link.onclick = (event) => {
      event.preventDefault();
      document.head.append(Object.assign(document.createElement("script"), { src: `${link.href}.js` }));
    };
  }
}

// Sphinx breaks ties by the alphabet. We use the book's order, which teaches a term before using it.
function searchInReadingOrder() {
  if (typeof Scorer === "undefined") return;
  const pages = [...document.querySelectorAll(".bd-sidenav a")].map((link) => link.pathname);
  Scorer.score = ([name, , , , score]) =>
    score - pages.findIndex((page) => page.endsWith(`/${name}.html`)) / pages.length;
}

document.addEventListener("DOMContentLoaded", () => {
  markWhatScrolls();
  saveDownloads();
  searchInReadingOrder();
});
