// The API key: asked for when the server refuses a request, and kept for this tab only.

const ITEM = "lisco.key";
const dialog = document.getElementById("key-dialog");
const input = document.getElementById("key");
const forget = document.getElementById("forget-key");
let asking = null;

export const currentKey = () => sessionStorage.getItem(ITEM);

/** Resolves to whether a key was entered. Requests that are refused together share one prompt. */
export function askForKey(fault) {
  asking ??= new Promise((resolve) => {
    document.getElementById("key-fault").textContent = fault;
    dialog.returnValue = "";
    dialog.onclose = () => {
      asking = null;
      input.value = "";
      resolve(dialog.returnValue === "entered");
    };
    dialog.showModal();
  });
  return asking;
}

dialog.querySelector("form").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem(ITEM, input.value.trim());
  forget.hidden = false;
  dialog.close("entered");
});

forget.hidden = currentKey() === null;
forget.addEventListener("click", () => {
  sessionStorage.removeItem(ITEM);
  location.reload();
});
