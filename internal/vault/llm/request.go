package llm

import (
	"slices"
	"strconv"
	"strings"
)

const maxChoices = 128

// A request gathers what bounds a call's cost, while its body is checked.
type request struct {
	api   api
	body  object
	price Price
	rules Rules

	unknowns, dropped []Item

	// size is that of the body as it is sent. imageBytes of it are images whose tokens are in added.
	size, imageBytes int64
	// overhead is the text that the provider adds to the prompt, in tokens, and
	// added is what else it makes of the body, up to the context window.
	overhead, added int64
	// structured is set for tools and structured output, which add instructions.
	structured bool
	// fillsWindow is set if only the context window bounds the input.
	fillsWindow bool
	// writes says which of the longer caches the request writes to.
	writes [tokenKinds]bool
	tier   string

	// The output is at most choices times the sum of outputCap and thinking.
	outputCap, thinking, choices int64
	// cutCap is set if the client asked for more than the model's max_output.
	cutCap bool
	// setDefaultCap writes another cap into the body. It is nil if the client chose the cap.
	setDefaultCap func(limit value)

	providerTools providerTools
	// toolSizes has the bytes of each of Anthropic's tools, by name.
	toolSizes map[string]int64
	// hidesUsage is set if the stream has usage only because the vault asked for it.
	hidesUsage bool
}

// Why a feature is refused.
const (
	whyStored     = "it brings in remote or stored input of unknown size"
	whyTool       = "tools that the provider runs add tokens and fees of their own"
	whyMedia      = "audio, video and generated images have other rates"
	whyRate       = "it is billed at other rates"
	whyNew        = "its effect on the price is not known"
	whyCompaction = "compaction runs the model more than once"
	sendHistory   = "; send the whole history, with store set to false"
)

// reasons explains the fields that are known and refused. No rule allows them.
var reasons = map[string]string{
	"previous_response_id": whyStored + sendHistory, "conversation": whyStored + sendHistory, "prompt": whyStored,
	"thread": whyStored + "; send the whole history, with thread set to false", "resumption": whyStored,
	"cachedContent": whyStored, "fileData": whyStored, "file_id": whyStored, "file_url": whyStored,
	"web_search_options": whyTool, "mcp_servers": whyTool, "container": whyTool,
	"audio": whyMedia, "image": whyMedia, "speechConfig": whyMedia, "imageConfig": whyMedia, "videoMetadata": whyMedia,
	"context_management": whyCompaction, "compaction": whyCompaction,
	"background": "a detached response reports no usage",
	"prediction": "rejected predictions are billed beyond the output cap",
	"best_of":    "the choices that are not returned are billed too",
	"fallbacks":  "it can run another model, at other rates",
}

// contentReasons is the same for the types of content.
var contentReasons = map[string]string{
	"item_reference": whyStored + sendHistory, "container_upload": whyStored, "compaction_trigger": whyCompaction,
	"mcp_approval_response": whyTool, "image_generation_call": whyMedia,
	"input_audio": whyMedia, "input_video": whyMedia, "audio_url": whyMedia, "video_url": whyMedia,
}

// allowOnly refuses every field of o but the allowed ones, and those that are null.
// parent is "" for the body itself.
func (q *request) allowOnly(o object, parent string, allowed []string) error {
	for _, f := range o {
		if slices.Contains(allowed, f.name) {
			continue
		}
		if slices.ContainsFunc(allowed, func(name string) bool { return strings.EqualFold(name, f.name) }) {
			return invalid("a field is spelled %q, which the API does not define", f.name)
		}
		if !f.value.isSet() {
			continue
		}
		if err := o.forbid(f.name); err != nil {
			return err
		}
		if err := q.unknown(Field, strings.TrimPrefix(parent+"."+f.name, ".")); err != nil {
			return err
		}
	}
	return nil
}

// forbid refuses those of the named fields that are set, and are in reasons.
func (o object) forbid(names ...string) error {
	for _, name := range names {
		if why, known := reasons[name]; known && o.get(name).isSet() {
			r := unbounded("%s is not allowed: %s", name, why)
			r.Items = []Item{{Field, name}}
			return r
		}
	}
	return nil
}

// otherContent deals with a type of content that the vault does not pass by itself.
func (q *request) otherContent(kind string) error {
	why, known := contentReasons[kind]
	if !known {
		return q.unknown(Content, kind)
	}
	r := unbounded("%s is not allowed: %s", kind, why)
	r.Items = []Item{{Content, kind}}
	return r
}

// oneOf refuses a field, or an item of it, that is none of the allowed strings.
func (o object) oneOf(name, why string, allowed ...string) error {
	return o.get(name).each(func(v value) error {
		if !slices.Contains(allowed, v.text()) {
			return unbounded("%s may only be %s: otherwise %s", name, strings.Join(allowed, " or "), why)
		}
		return nil
	})
}

// flag reads a boolean. Lenient servers take "true" or 1 for one, so those are refused.
func (o object) flag(name string) (bool, error) {
	v := o.get(name)
	if v.isSet() && !v.is('t') && !v.is('f') {
		return false, invalid("%s must be true or false", name)
	}
	return v.is('t'), nil
}

// chooseTier reads the field that names a service tier. Flex needs no price, since it is the cheaper.
func (q *request) chooseTier(name string, standard ...string) error {
	chosen := q.body.get(name).text()
	if !slices.Contains(tierNames, chosen) {
		return q.body.oneOf(name, whyRate, standard...)
	}
	if _, priced := q.price.tiers[chosen]; !priced && chosen != "flex" {
		return unbounded("its %s is %s, and this model's price has no %[2]q rates", name, chosen)
	}
	q.tier = chosen
	return nil
}

// writesTo notes a write to a cache, which needs its rate.
func (q *request) writesTo(cache tokenKind, what string) error {
	q.writes[cache] = true
	if !q.price.given[cache] {
		return unbounded("it writes to %s, and this model's price has no %s", what, rateNames[cache])
	}
	return nil
}

// capOutput makes o[name] a cap within the model's limit, and counts it.
func (q *request) capOutput(o *object, name string, lowest int64) error {
	limit := q.price.maxOutput
	switch v := o.get(name); {
	case v.isSet():
		n, err := parseInt(v, name, lowest, 1<<53)
		if err != nil {
			return err
		}
		if limit == 0 || n < limit {
			limit = n
		}
		q.cutCap = q.cutCap || n > limit
	case limit == 0:
		return unbounded("it has no %s, and this model's price has no max_output", name)
	default:
		q.setDefaultCap = func(limit value) { o.set(name, limit) }
	}
	o.set(name, number(limit))
	q.outputCap = max(q.outputCap, limit)
	return nil
}

// readChoices counts the output once for each of o[name] choices.
func (q *request) readChoices(o object, name string) (err error) {
	if o.get(name).isSet() {
		q.choices, err = parseInt(o.get(name), name, 1, maxChoices)
	}
	return err
}

// parseInt also takes 100.0, which some clients write for 100.
func parseInt(v value, name string, lowest, highest int64) (int64, error) {
	n, err := strconv.ParseInt(strings.TrimSuffix(string(v), ".0"), 10, 64)
	if err != nil || n < lowest || n > highest {
		return 0, invalid("%s must be a whole number from %d to %d", name, lowest, highest)
	}
	return n, nil
}

// eachObject visits the objects in v, and skips plain text.
func eachObject(v value, what string, visit func(object) error) error {
	return v.each(func(item value) error {
		if item.is('"') {
			return nil
		}
		o, err := readObject(item, what, false)
		if err != nil {
			return err
		}
		return visit(o)
	})
}
