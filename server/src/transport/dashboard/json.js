// JSON that keeps every number as the server wrote it. JavaScript alone would round an integer
// above 2^53, and turn the float 1.0 into the integer 1.

function parseExactly(text) {
  return JSON.parse(text, (_, value, context) => {
    if (typeof value !== "number") return value;
    if (!context) throw new Error("This browser is too old to show numbers exactly.");
    return String(value) === context.source ? value : JSON.rawJSON(context.source);
  });
}

const formatJson = (value) => JSON.stringify(value, null, 2);

// Throws unless `text` is JSON. Text that passes can be put into a request as it is.
function checkJson(text, advice) {
  try {
    JSON.parse(text);
  } catch (error) {
    throw new Error(`${advice} (${error.message})`);
  }
}
