// Command sdk makes one call, or runs one tool loop, with a provider's official client, left at its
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
	"github.com/openai/openai-go/v3"
	"google.golang.org/genai"
)

const (
	prompt   = "Say hello."
	toolName = "weather"
)

var toolProperties = map[string]any{"city": map[string]any{"type": "string"}}

func toolSchema() map[string]any {
	return map[string]any{"type": "object", "properties": toolProperties}
}

// weather is the tool.
func weather(arguments string) string {
	var in struct{ City string }
	if err := json.Unmarshal([]byte(arguments), &in); err != nil {
		return err.Error()
	}
	return "Snow in " + in.City
}

type call struct {
	base, key, model string
	stream, loop     bool
}

// An outcome is what the client made of the reply.
type outcome struct {
	Text          string
	Input, Output int64
	// Received has each answer, or each chunk of a stream, as the client keeps it.
	Received []string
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
	flag.BoolVar(&c.loop, "loop", false, "offer a tool, and answer its calls")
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
