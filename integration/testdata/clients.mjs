// Uses the providers' official JavaScript clients as their guides do, and prints
// all that each one received, as JSON by scenario.
//
//   NODE_MODULES=<folder> LICENSE_KEY=<key> node clients.mjs <base URL on loopback>
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import path from "node:path";

const [base] = process.argv.slice(2);
// With no base URL, a client calls its real provider.
assert.equal(new URL(base).hostname, "127.0.0.1");
const require = createRequire(path.join(process.env.NODE_MODULES, "..", "index.js"));
const { OpenAI } = require("openai");
const { Anthropic } = require("@anthropic-ai/sdk");
const { betaTool } = require("@anthropic-ai/sdk/helpers/beta/json-schema");
const { GoogleGenAI } = require("@google/genai");

const apiKey = process.env.LICENSE_KEY;
const openai = new OpenAI({ apiKey, baseURL: base + "/v1" });
const anthropic = new Anthropic({ apiKey, baseURL: base });
const google = new GoogleGenAI({ apiKey, httpOptions: { baseUrl: base } });

const prompt = "What is the weather?";
const messages = () => [{ role: "user", content: prompt }];
const schema = { type: "object", properties: { city: { type: "string" } }, required: ["city"], additionalProperties: false };
const weather = ({ city }) => "Snow in " + city;
const gpt = { model: "gpt-test" };
const claude = { model: "claude-test", max_tokens: 1000 };
const gemini = { model: "gemini-test" };

async function all(stream) {
  const items = [];
  for await (const item of await stream) items.push(structuredClone(item));
  return items;
}

async function chatLoop(stream) {
  const tools = [{ type: "function", function: { name: "weather", description: "", parameters: schema, parse: JSON.parse, function: weather } }];
  const runner = openai.chat.completions.runTools({ ...gpt, messages: messages(), tools, stream });
  return [await runner.finalContent(), runner.messages, runner.allChatCompletions()];
}

async function responsesLoop(stream) {
  const input = messages();
  for (;;) {
    const params = { ...gpt, input, store: false, tools: [{ type: "function", name: "weather", parameters: schema, strict: true }] };
    const response = await (stream ? openai.responses.stream(params).finalResponse() : openai.responses.create(params));
    const call = response.output.find((item) => item.type === "function_call");
    if (!call) return [input, response];
    input.push(...response.output, { type: "function_call_output", call_id: call.call_id, output: weather(JSON.parse(call.arguments)) });
  }
}

// The runner asks for a thread, which the provider would store.
async function messagesLoop(stream) {
  const tools = [betaTool({ name: "weather", description: "", inputSchema: schema, run: weather })];
  const runner = anthropic.beta.messages.toolRunner({ ...claude, messages: messages(), tools, stream });
  const replies = [];
  for await (const reply of runner) replies.push(stream ? await reply.finalMessage() : reply);
  return [replies, runner.params.messages];
}

async function geminiLoop(stream) {
  const chat = google.chats.create({ ...gemini, config: { tools: [{ functionDeclarations: [{ name: "weather", parametersJsonSchema: schema }] }] } });
  const send = async (message) => (stream ? all(chat.sendMessageStream({ message })) : [await chat.sendMessage({ message })]);
  const first = await send(prompt);
  const { name, args } = first[0].candidates[0].content.parts[0].functionCall;
  return [first, await send({ functionResponse: { name, response: { output: weather(args) } } }), chat.getHistory()];
}

const scenarios = {
  "chat": () => openai.chat.completions.create({ ...gpt, messages: messages() }),
  "chat streamed": async () => (await all(openai.chat.completions.create({ ...gpt, messages: messages(), stream: true }))).map((chunk) => [chunk.choices[0].delta, chunk]),
  "chat streamed with usage": () => all(openai.chat.completions.create({ ...gpt, messages: messages(), stream: true, stream_options: { include_usage: true } })),
  "chat loop": () => chatLoop(false),
  "chat loop streamed": () => chatLoop(true),
  "responses": () => openai.responses.create({ ...gpt, input: prompt }),
  "responses streamed": () => all(openai.responses.create({ ...gpt, input: prompt, stream: true })),
  "responses loop": () => responsesLoop(false),
  "responses loop streamed": () => responsesLoop(true),
  "messages": () => anthropic.messages.create({ ...claude, messages: messages() }),
  "messages streamed": () => all(anthropic.messages.create({ ...claude, messages: messages(), stream: true })),
  "messages loop": () => messagesLoop(false),
  "messages loop streamed": () => messagesLoop(true),
  "gemini": () => google.models.generateContent({ ...gemini, contents: prompt }),
  "gemini streamed": () => all(google.models.generateContentStream({ ...gemini, contents: prompt })),
  "gemini loop": () => geminiLoop(false),
  "gemini loop streamed": () => geminiLoop(true),
  "embeddings": () => Promise.all([
    openai.embeddings.create({ model: "embed-test", input: prompt }),
    google.models.embedContent({ model: "embed-test", contents: prompt }),
  ]),
  "token counts": () => Promise.all([
    openai.responses.inputTokens.count({ ...gpt, input: prompt }),
    anthropic.messages.countTokens({ model: claude.model, messages: messages() }),
    google.models.countTokens({ ...gemini, contents: prompt }),
  ]),
  "models": () => Promise.all([
    all(openai.models.list()), all(anthropic.models.list({ limit: 3 })), all(google.models.list()),
    openai.models.retrieve(gpt.model), anthropic.models.retrieve(claude.model), google.models.get(gemini),
  ]),
};

const received = {};
for (const [name, run] of Object.entries(scenarios)) {
  received[name] = await run().catch((error) => ({ failed: error.status ?? 0, message: error.message }));
}
// Gemini's client keeps the answer's headers, such as its date.
console.log(JSON.stringify(received, (name, value) => (name === "sdkHttpResponse" ? undefined : value)));
