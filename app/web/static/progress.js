// Keeps the words of a progress notice up to date. It never reloads the page or moves the focus.
const region = document.getElementById("progress");
const link = document.getElementById("progress-again");
const PAUSE_MS = 4000;

async function look() {
  try {
    const answer = await fetch(link.href, { redirect: "error" });
    if (!answer.ok) return;
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    const fresh = page.getElementById("progress");
    if (!fresh) {
      region.firstElementChild.textContent = "It has finished.";
      link.textContent = "See the outcome";
      return;
    }
    if (fresh.textContent !== region.textContent) region.replaceChildren(...fresh.childNodes);
    setTimeout(look, PAUSE_MS);
  } catch {
    // The link still works.
  }
}

setTimeout(look, PAUSE_MS);
