package llm

import (
	"cmp"
	"slices"
	"strings"
)

// geminiFields has the fields that pass, by the name of their object.
var geminiFields = map[string][]string{
	"": strings.Fields("model contents systemInstruction generationConfig safetySettings tools toolConfig labels serviceTier store continuationToken"),
	"generationConfig": strings.Fields(`maxOutputTokens candidateCount temperature topP topK seed stopSequences
		presencePenalty frequencyPenalty responseLogprobs logprobs responseMimeType responseSchema responseJsonSchema
		responseModalities thinkingConfig mediaResolution enableEnhancedCivicAnswers`),
	"thinkingConfig":     strings.Fields("includeThoughts thinkingBudget thinkingLevel"),
	"contents":           strings.Fields("role parts"),
	"parts":              strings.Fields("text thought thoughtSignature functionCall functionResponse inlineData mediaResolution partMetadata"),
	"functionResponse":   strings.Fields("id name response parts willContinue scheduling"),
	"inlineData":         strings.Fields("mimeType data displayName"),
	"requests":           strings.Fields("model content taskType title outputDimensionality embedContentConfig"),
	"embedContentConfig": strings.Fields("taskType title outputDimensionality autoTruncate"),
}

// geminiObject reads an object in either spelling that has only the fields that pass.
func (q *request) geminiObject(v value, name string) (object, error) {
	o, err := readObject(v, name, true)
	return o, cmp.Or(err, q.allowOnly(o, name, geminiFields[name]))
}

func sameModel(o object, model string) error {
	if named := o.get("model"); named.isSet() && strings.TrimPrefix(named.text(), "models/") != model {
		return invalid("the body names another model than the path")
	}
	return nil
}

func (q *request) generate(model string) error {
	b := &q.body
	q.fillsWindow = b.get("continuationToken").isSet() // it stands for the output so far
	return cmp.Or(
		sameModel(*b, model),
		q.allowOnly(*b, "", geminiFields[""]),
		q.chooseTier("serviceTier", "standard", "unspecified"),
		q.generationConfig(),
		q.editTools(q.geminiTool, "toolConfig"),
		b.get("systemInstruction").each(q.geminiContent),
		b.get("contents").each(q.geminiContent),
	)
}

// geminiTool returns the tool to send, or nil. Each of its fields is a type of tool.
func (q *request) geminiTool(v value) (value, error) {
	tool, err := readObject(v, "a tool", true)
	if err != nil {
		return nil, err
	}
	before := len(tool)
	tool = slices.DeleteFunc(tool, func(f field) bool { return f.value.isSet() && q.drops(Tool, f.name) })
	for _, f := range tool {
		q.structured = true
		switch {
		case f.name == "functionDeclarations", !f.value.isSet():
		case f.name == "computerUse":
			q.overhead += toolsetOverhead
		default:
			if _, _, err := q.otherTool(f.name); err != nil {
				return nil, err
			}
		}
	}
	switch len(tool) {
	case before:
		return v, nil
	case 0:
		return nil, nil
	}
	return tool.encode(), nil
}

func (q *request) generationConfig() error {
	config, err := q.geminiObject(q.body.get("generationConfig"), "generationConfig")
	if err != nil {
		return err
	}
	q.structured = q.structured || config.get("responseSchema").isSet() || config.get("responseJsonSchema").isSet()
	thinking, err := q.geminiObject(config.get("thinkingConfig"), "thinkingConfig")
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
		q.thinking = max(budget, 0)
	}
	q.body.set("generationConfig", config.encode())
	if setInConfig := q.setDefaultCap; setInConfig != nil {
		q.setDefaultCap = func(limit value) {
			setInConfig(limit)
			q.body.set("generationConfig", config.encode())
		}
	}
	return q.readChoices(config, "candidateCount")
}

func (q *request) geminiContent(v value) error {
	content, err := q.geminiObject(v, "contents")
	return cmp.Or(err, q.parts(content.get("parts"), 0))
}

func (q *request) parts(list value, depth int) error {
	return list.each(func(v value) error {
		if depth > maxNesting {
			return invalid("parts are nested more than %d deep", maxNesting)
		}
		part, err := q.geminiObject(v, "parts")
		if err != nil {
			return err
		}
		result, err := q.geminiObject(part.get("functionResponse"), "functionResponse")
		return cmp.Or(err, part.get("inlineData").each(q.blob), q.parts(result.get("parts"), depth+1))
	})
}

func (q *request) blob(v value) error {
	blob, err := q.geminiObject(v, "inlineData")
	switch kind := lowerPrefix(blob.get("mimeType").text()); {
	case err != nil:
		return err
	case q.api == embedContent:
		return unbounded("only text can be embedded: anything else has other rates")
	case strings.HasPrefix(kind, "image/"):
		q.image(blob.get("data").text())
	case strings.HasPrefix(kind, "text/"), kind == "application/pdf":
		q.fillsWindow = true
	default:
		return unbounded("inlineData may only be an image, text or a PDF: %s", whyMedia)
	}
	return nil
}

// embedContent checks one request for an embedding, or a batch of them.
func (q *request) embedContent(model string) error {
	one := func(o object) error {
		_, err := q.geminiObject(o.get("embedContentConfig"), "embedContentConfig")
		return cmp.Or(err, sameModel(o, model), o.get("content").each(q.geminiContent))
	}
	batch := q.body.get("requests")
	if !batch.isSet() {
		return cmp.Or(q.allowOnly(q.body, "", geminiFields["requests"]), one(q.body))
	}
	return cmp.Or(q.allowOnly(q.body, "", []string{"model", "requests"}), sameModel(q.body, model), batch.each(func(v value) error {
		o, err := q.geminiObject(v, "requests")
		return cmp.Or(err, one(o))
	}))
}
