// Finds where in a document's text, JSON or YAML, an error belongs.

// A comment; a quoted or a bare word, with the colon that makes it a key; a bracket.
const TOKEN = /#.*|("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|[\w.-]+)([ \t]*:)?|[[\]{}]/g;

const lineStart = (text, offset) => (offset ? text.lastIndexOf("\n", offset - 1) + 1 : 0);

/** The offset of the key at a dotted path, or of its nearest ancestor that the text has. */
function findKey(text, field) {
  const wanted = field.replace(/\[.*?\]/g, "").split(".");
  const open = [];
  let [depth, found, longest] = [0, null, 0];
  for (const { 0: token, 1: word, 2: colon, index } of text.matchAll(TOKEN)) {
    if ("[{".includes(token)) depth += 1;
    else if ("]}".includes(token)) depth -= 1;
    if (!colon) continue;
    // Keys nest by brackets, and outside brackets by indentation.
    const level = depth > 0 ? depth * text.length : index - lineStart(text, index);
    while (open.length && open.at(-1).level >= level) open.pop();
    open.push({ level, key: word.replace(/^["']|["']$/g, "") });
    if (open.length > longest && open.every(({ key }, i) => key === wanted[i])) [found, longest] = [index, open.length];
  }
  return found;
}

/** {line, start, end} for one of an error's details, or null when the text has no such place. */
export function locate(text, { field, message }) {
  let start = findKey(text, field);
  const named = start === null && message.match(/\bline (\d+)(?:, column (\d+))?/);
  if (named) {
    const before = text.split("\n").slice(0, named[1] - 1);
    start = before.reduce((sum, line) => sum + line.length + 1, 0) + Number(named[2] ?? 1) - 1;
  }
  if (start === null) return null;
  const end = text.indexOf("\n", start);
  return { line: text.slice(0, start).split("\n").length, start, end: end < 0 ? text.length : end };
}
