package llm

import (
	"cmp"
	"strings"
)

var (
	generateFields = strings.Fields("model contents systemInstruction generationConfig safetySettings tools toolConfig labels serviceTier")
	configFields   = strings.Fields(`maxOutputTokens candidateCount temperature topP topK seed stopSequences
		presencePenalty frequencyPenalty responseLogprobs logprobs responseMimeType responseSchema responseJsonSchema
		responseModalities thinkingConfig mediaResolution enableEnhancedCivicAnswers`)
	thinkingFields = strings.Fields("includeThoughts thinkingBudget thinkingLevel")
	contentFields  = strings.Fields("role parts")
	partFields     = strings.Fields("text thought thoughtSignature functionCall functionResponse inlineData mediaResolution")
	resultFields   = strings.Fields("id name response parts willContinue scheduling")
	blobFields     = strings.Fields("mimeType data displayName")
	toolFields     = strings.Fields("functionDeclarations")
)

// geminiObject reads an object in either spelling that has only the allowed fields.
func geminiObject(v value, what string, allowed []string) (object, error) {
	o, err := readObject(v, what, true)
	return o, cmp.Or(err, o.allowOnly(allowed))
}

func (q *request) generate(model string) error {
	b := &q.body
	if named := b.get("model"); named.isSet() && strings.TrimPrefix(named.text(), "models/") != model {
		return invalid("the body names another model than the path")
	}
	return cmp.Or(
		b.allowOnly(generateFields),
		b.oneOf("serviceTier", whyRate, "standard", "flex", "unspecified"),
		q.generationConfig(),
		b.get("tools").each(func(tool value) error {
			q.tools = true
			_, err := geminiObject(tool, "a tool", toolFields)
			return err
		}),
		b.get("systemInstruction").each(q.geminiContent),
		b.get("contents").each(q.geminiContent),
	)
}

func (q *request) generationConfig() error {
	config, err := geminiObject(q.body.get("generationConfig"), "generationConfig", configFields)
	if err != nil {
		return err
	}
	q.tools = q.tools || config.get("responseSchema").isSet() || config.get("responseJsonSchema").isSet()
	thinking, err := geminiObject(config.get("thinkingConfig"), "thinkingConfig", thinkingFields)
	if err := cmp.Or(err, config.oneOf("responseModalities", whyMedia, "TEXT", "Text", "text"),
		q.capOutput(&config, "maxOutputTokens", 1)); err != nil {
		return err
	}
	// The cap is reported to cover thoughts, but Google does not promise it.
	if v := thinking.get("thinkingBudget"); v.isSet() {
		budget, err := parseInt(v, "thinkingBudget", -1, maxTokens)
		if err != nil {
			return err
		}
		q.output += max(budget, 0)
	}
	q.body.set("generationConfig", config.encode())
	return q.multiplyOutput(config, "candidateCount")
}

func (q *request) geminiContent(v value) error {
	content, err := geminiObject(v, "a content", contentFields)
	return cmp.Or(err, q.parts(content.get("parts"), 0))
}

func (q *request) parts(list value, depth int) error {
	return list.each(func(v value) error {
		if depth > maxNesting {
			return invalid("parts are nested more than %d deep", maxNesting)
		}
		part, err := geminiObject(v, "a part", partFields)
		if err != nil {
			return err
		}
		result, err := geminiObject(part.get("functionResponse"), "functionResponse", resultFields)
		return cmp.Or(err, part.get("inlineData").each(q.blob), q.parts(result.get("parts"), depth+1))
	})
}

func (q *request) blob(v value) error {
	blob, err := geminiObject(v, "inlineData", blobFields)
	if err != nil {
		return err
	}
	q.media = true
	kind := lowerPrefix(blob.get("mimeType"))
	if !strings.HasPrefix(kind, "image/") && !strings.HasPrefix(kind, "text/") && kind != "application/pdf" {
		return unbounded("inlineData may only be an image, text or a PDF: %s", whyMedia)
	}
	return nil
}
