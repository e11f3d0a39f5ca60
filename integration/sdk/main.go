// Command sdk makes one call with a provider's official client, left at its
// default settings, and prints the outcome as JSON. It is a module of its own so
// that the clients are no dependencies of Tollgate.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/url"
	"os"
	"time"

	"github.com/anthropics/anthropic-sdk-go/v2"
	anthropicoption "github.com/anthropics/anthropic-sdk-go/v2/option"
	"github.com/openai/openai-go/v3"
	openaioption "github.com/openai/openai-go/v3/option"
	"github.com/openai/openai-go/v3/responses"
	"google.golang.org/genai"
)

const prompt = "Say hello."

type call struct {
	base, key, model string
	stream           bool
}

// An outcome is what the client made of the reply.
type outcome struct {
	Text          string
	Input, Output int64
	// Status is set if the client took the reply for an error of its API.
	Status int
	Error  string
}

func main() {
	c := call{key: os.Getenv("LICENSE_KEY")}
	api := flag.String("api", "", "chat, responses, embeddings, messages or gemini")
	flag.StringVar(&c.base, "base-url", "", "the gateway, on a loopback address")
	flag.StringVar(&c.model, "model", "", "the model")
	flag.BoolVar(&c.stream, "stream", false, "stream the reply")
	flag.Parse()
	if err := run(*api, c); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(api string, c call) error {
	// With no base URL, a client calls its real provider.
	if u, err := url.Parse(c.base); err != nil || !net.ParseIP(u.Hostname()).IsLoopback() {
		return errors.New("-base-url must have a loopback address")
	}
	send := map[string]func(context.Context, *outcome) error{
		"chat": c.chat, "responses": c.responses, "embeddings": c.embeddings, "messages": c.messages, "gemini": c.gemini,
	}[api]
	if send == nil {
		return fmt.Errorf("-api: %q is not known", api)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	var out outcome
	if err := send(ctx, &out); err != nil {
		out.Status, out.Error = describe(err)
	}
	return json.NewEncoder(os.Stdout).Encode(out)
}

func describe(err error) (status int, text string) {
	if e, ok := errors.AsType[*openai.Error](err); ok {
		return e.StatusCode, e.Code + " " + e.Message // its Error leaves these out
	}
	if e, ok := errors.AsType[*anthropic.Error](err); ok {
		return e.StatusCode, e.Error()
	}
	if e, ok := errors.AsType[genai.APIError](err); ok {
		return e.Code, e.Message
	}
	return 0, err.Error()
}

func (c call) openAI() *openai.Client {
	client := openai.NewClient(openaioption.WithBaseURL(c.base+"/v1"), openaioption.WithAPIKey(c.key))
	return &client
}

func (c call) chat(ctx context.Context, out *outcome) (err error) {
	params := openai.ChatCompletionNewParams{Model: c.model, Messages: []openai.ChatCompletionMessageParamUnion{openai.UserMessage(prompt)}}
	var all openai.ChatCompletionAccumulator
	reply := &all.ChatCompletion
	if c.stream {
		stream := c.openAI().Chat.Completions.NewStreaming(ctx, params)
		for stream.Next() {
			all.AddChunk(stream.Current())
		}
		err = stream.Err()
	} else {
		reply, err = c.openAI().Chat.Completions.New(ctx, params)
	}
	if err != nil {
		return err
	}
	for _, choice := range reply.Choices {
		out.Text += choice.Message.Content
	}
	out.Input, out.Output = reply.Usage.PromptTokens, reply.Usage.CompletionTokens
	return nil
}

func (c call) responses(ctx context.Context, out *outcome) error {
	params := responses.ResponseNewParams{Model: c.model, Input: responses.ResponseNewParamsInputUnion{OfString: openai.String(prompt)}}
	if !c.stream {
		reply, err := c.openAI().Responses.New(ctx, params)
		if err == nil {
			*out = outcome{Text: reply.OutputText(), Input: reply.Usage.InputTokens, Output: reply.Usage.OutputTokens}
		}
		return err
	}
	stream := c.openAI().Responses.NewStreaming(ctx, params)
	for stream.Next() {
		switch event := stream.Current(); event.Type {
		case "response.output_text.delta":
			out.Text += event.Delta
		case "response.completed":
			out.Input, out.Output = event.Response.Usage.InputTokens, event.Response.Usage.OutputTokens
		}
	}
	return stream.Err()
}

func (c call) embeddings(ctx context.Context, out *outcome) error {
	reply, err := c.openAI().Embeddings.New(ctx, openai.EmbeddingNewParams{Model: c.model, Input: openai.EmbeddingNewParamsInputUnion{OfString: openai.String(prompt)}})
	if err != nil {
		return err
	}
	for _, item := range reply.Data {
		out.Text += fmt.Sprint(item.Embedding)
	}
	out.Input = reply.Usage.PromptTokens
	return nil
}

func (c call) messages(ctx context.Context, out *outcome) (err error) {
	client := anthropic.NewClient(anthropicoption.WithBaseURL(c.base), anthropicoption.WithAPIKey(c.key))
	params := anthropic.MessageNewParams{
		Model: c.model, MaxTokens: 1000,
		Messages: []anthropic.MessageParam{anthropic.NewUserMessage(anthropic.NewTextBlock(prompt))},
	}
	reply := new(anthropic.Message)
	if c.stream {
		stream := client.Messages.NewStreaming(ctx, params)
		for err == nil && stream.Next() {
			err = reply.Accumulate(stream.Current())
		}
		err = errors.Join(err, stream.Err())
	} else {
		reply, err = client.Messages.New(ctx, params)
	}
	if err != nil {
		return err
	}
	for _, block := range reply.Content {
		out.Text += block.Text
	}
	out.Input, out.Output = reply.Usage.InputTokens, reply.Usage.OutputTokens
	return nil
}

func (c call) gemini(ctx context.Context, out *outcome) error {
	client, err := genai.NewClient(ctx, &genai.ClientConfig{APIKey: c.key, Backend: genai.BackendGeminiAPI, HTTPOptions: genai.HTTPOptions{BaseURL: c.base}})
	if err != nil {
		return err
	}
	add := func(reply *genai.GenerateContentResponse, err error) error {
		if err != nil {
			return err
		}
		out.Text += reply.Text()
		if usage := reply.UsageMetadata; usage != nil {
			out.Input, out.Output = int64(usage.PromptTokenCount), int64(usage.CandidatesTokenCount)
		}
		return nil
	}
	if !c.stream {
		return add(client.Models.GenerateContent(ctx, c.model, genai.Text(prompt), nil))
	}
	for reply, err := range client.Models.GenerateContentStream(ctx, c.model, genai.Text(prompt), nil) {
		if err := add(reply, err); err != nil {
			return err
		}
	}
	return nil
}
