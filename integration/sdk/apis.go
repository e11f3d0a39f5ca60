package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/anthropics/anthropic-sdk-go/v2"
	anthropicoption "github.com/anthropics/anthropic-sdk-go/v2/option"
	"github.com/openai/openai-go/v3"
	openaioption "github.com/openai/openai-go/v3/option"
	"github.com/openai/openai-go/v3/responses"
	"google.golang.org/genai"
)

func (c call) openAI() *openai.Client {
	client := openai.NewClient(openaioption.WithBaseURL(c.base+"/v1"), openaioption.WithAPIKey(c.key))
	return &client
}

func (c call) chat(ctx context.Context, out *outcome) error {
	params := openai.ChatCompletionNewParams{Model: c.model, Messages: []openai.ChatCompletionMessageParamUnion{openai.UserMessage(prompt)}}
	if c.loop {
		params.Tools = append(params.Tools, openai.ChatCompletionFunctionTool(openai.FunctionDefinitionParam{Name: toolName, Parameters: toolSchema()}))
	}
	for {
		reply, err := c.chatTurn(ctx, params, out)
		if err != nil {
			return err
		}
		message := reply.Choices[0].Message
		if len(message.ToolCalls) == 0 {
			out.Text, out.Input, out.Output = message.Content, reply.Usage.PromptTokens, reply.Usage.CompletionTokens
			return nil
		}
		tool := message.ToolCalls[0]
		params.Messages = append(params.Messages, message.ToParam(), openai.ToolMessage(weather(tool.Function.Arguments), tool.ID))
	}
}

func (c call) chatTurn(ctx context.Context, params openai.ChatCompletionNewParams, out *outcome) (*openai.ChatCompletion, error) {
	if !c.stream {
		reply, err := c.openAI().Chat.Completions.New(ctx, params)
		if err == nil {
			out.Received = append(out.Received, reply.RawJSON())
		}
		return reply, err
	}
	var all openai.ChatCompletionAccumulator
	stream := c.openAI().Chat.Completions.NewStreaming(ctx, params)
	for stream.Next() {
		chunk := stream.Current()
		all.AddChunk(chunk)
		out.Received = append(out.Received, chunk.RawJSON(), chunk.Choices[0].Delta.Content) // as the usual loop reads it
	}
	return &all.ChatCompletion, stream.Err()
}

func (c call) responses(ctx context.Context, out *outcome) error {
	params := responses.ResponseNewParams{Model: c.model}
	input := &params.Input.OfInputItemList
	*input = append(*input, responses.ResponseInputItemParamOfMessage(prompt, responses.EasyInputMessageRoleUser))
	if c.loop {
		params.Tools = append(params.Tools, responses.ToolParamOfFunction(toolName, toolSchema(), false))
	}
	for {
		reply, err := c.responsesTurn(ctx, params, out)
		if err != nil {
			return err
		}
		if reply.Output[0].Type != "function_call" {
			out.Text, out.Input, out.Output = reply.OutputText(), reply.Usage.InputTokens, reply.Usage.OutputTokens
			return nil
		}
		tool := reply.Output[0].AsFunctionCall()
		result := &responses.ResponseInputItemFunctionCallOutputParam{CallID: openai.String(tool.CallID)}
		result.Output.OfString = openai.String(weather(tool.Arguments))
		*input = append(*input, responses.ResponseInputItemUnionParam{OfFunctionCall: new(tool.ToParam())}, responses.ResponseInputItemUnionParam{OfFunctionCallOutput: result})
	}
}

func (c call) responsesTurn(ctx context.Context, params responses.ResponseNewParams, out *outcome) (reply *responses.Response, err error) {
	if !c.stream {
		if reply, err = c.openAI().Responses.New(ctx, params); err == nil {
			out.Received = append(out.Received, reply.RawJSON())
		}
		return reply, err
	}
	stream := c.openAI().Responses.NewStreaming(ctx, params)
	for stream.Next() {
		event := stream.Current()
		out.Received = append(out.Received, event.RawJSON())
		if event.Type == "response.completed" {
			reply = &event.Response
		}
	}
	return reply, stream.Err()
}

func (c call) embeddings(ctx context.Context, out *outcome) error {
	reply, err := c.openAI().Embeddings.New(ctx, openai.EmbeddingNewParams{Model: c.model, Input: openai.EmbeddingNewParamsInputUnion{OfString: openai.String(prompt)}})
	if err != nil {
		return err
	}
	*out = outcome{Text: fmt.Sprint(reply.Data[0].Embedding), Input: reply.Usage.PromptTokens, Received: []string{reply.RawJSON()}}
	return nil
}

func (c call) messages(ctx context.Context, out *outcome) error {
	params := anthropic.MessageNewParams{
		Model: c.model, MaxTokens: 1000,
		Messages: []anthropic.MessageParam{anthropic.NewUserMessage(anthropic.NewTextBlock(prompt))},
	}
	if c.loop {
		params.Tools = append(params.Tools, anthropic.ToolUnionParamOfTool(anthropic.ToolInputSchemaParam{Properties: toolProperties}, toolName))
	}
	for {
		reply, err := c.messagesTurn(ctx, params, out)
		if err != nil {
			return err
		}
		block := reply.Content[0]
		if block.Type != "tool_use" {
			out.Text, out.Input, out.Output = block.Text, reply.Usage.InputTokens, reply.Usage.OutputTokens
			return nil
		}
		params.Messages = append(params.Messages, reply.ToParam(), anthropic.NewUserMessage(anthropic.NewToolResultBlock(block.ID, weather(string(block.Input)), false)))
	}
}

func (c call) messagesTurn(ctx context.Context, params anthropic.MessageNewParams, out *outcome) (reply *anthropic.Message, err error) {
	client := anthropic.NewClient(anthropicoption.WithBaseURL(c.base), anthropicoption.WithAPIKey(c.key))
	if !c.stream {
		if reply, err = client.Messages.New(ctx, params); err == nil {
			out.Received = append(out.Received, reply.RawJSON())
		}
		return reply, err
	}
	reply = new(anthropic.Message)
	stream := client.Messages.NewStreaming(ctx, params)
	for err == nil && stream.Next() {
		out.Received = append(out.Received, stream.Current().RawJSON())
		err = reply.Accumulate(stream.Current())
	}
	return reply, errors.Join(err, stream.Err())
}

func (c call) gemini(ctx context.Context, out *outcome) error {
	client, err := genai.NewClient(ctx, &genai.ClientConfig{APIKey: c.key, Backend: genai.BackendGeminiAPI, HTTPOptions: genai.HTTPOptions{BaseURL: c.base}})
	if err != nil {
		return err
	}
	config := new(genai.GenerateContentConfig)
	if c.loop {
		config.Tools = []*genai.Tool{{FunctionDeclarations: []*genai.FunctionDeclaration{{Name: toolName, ParametersJsonSchema: toolSchema()}}}}
	}
	chat, err := client.Chats.Create(ctx, c.model, config, nil)
	for next := genai.NewPartFromText(prompt); err == nil && next != nil; {
		next, err = c.geminiTurn(ctx, chat, next, out)
	}
	return err
}

// geminiTurn returns the tool's result, if the model calls it.
func (c call) geminiTurn(ctx context.Context, chat *genai.Chat, message *genai.Part, out *outcome) (result *genai.Part, err error) {
	replies := func(yield func(*genai.GenerateContentResponse, error) bool) { yield(chat.Send(ctx, message)) }
	if c.stream {
		replies = chat.SendStream(ctx, message)
	}
	for reply, err := range replies {
		if err != nil {
			return nil, err
		}
		reply.SDKHTTPResponse = nil    // its headers have the date
		kept, _ := json.Marshal(reply) // it came from JSON
		out.Received = append(out.Received, string(kept))
		out.Input, out.Output = int64(reply.UsageMetadata.PromptTokenCount), int64(reply.UsageMetadata.CandidatesTokenCount)
		part := reply.Candidates[0].Content.Parts[0]
		out.Text += part.Text
		if part.FunctionCall != nil {
			arguments, _ := json.Marshal(part.FunctionCall.Args) // likewise
			result = genai.NewPartFromFunctionResponse(toolName, map[string]any{"output": weather(string(arguments))})
		}
	}
	return result, nil
}
