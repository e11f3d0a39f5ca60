package llm_test

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"image"
	"image/gif"
	"image/jpeg"
	"image/png"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm/llmtest"
)

func encoded(width, height int, encode func(*bytes.Buffer, image.Image) error) string {
	var file bytes.Buffer
	if err := encode(&file, image.NewGray(image.Rect(0, 0, width, height))); err != nil {
		panic(err)
	}
	return base64.StdEncoding.EncodeToString(file.Bytes())
}

func pngOf(width, height int) string {
	return encoded(width, height, func(w *bytes.Buffer, m image.Image) error { return png.Encode(w, m) })
}

func webP(chunk, data string) string {
	return base64.StdEncoding.EncodeToString([]byte("RIFF\x00\x01\x00\x00WEBP" + chunk + "\x00\x01\x00\x00" + data))
}

func TestAnImageIsBoundedByItsPixels(t *testing.T) {
	const window = 1_000_000
	photo := encoded(513, 256, func(w *bytes.Buffer, m image.Image) error { return jpeg.Encode(w, m, nil) })
	for _, c := range []struct {
		name, data    string
		other, openai int
	}{
		{"one pixel", pngOf(1, 1), 2240 + 258, 2833 + 5667},
		{"a screen", pngOf(1920, 1080), 2240 + 258*8*5, 2833 + 5667*8},
		{"a JPEG", photo, 2240 + 258*3, 2833 + 5667*2},
		{"in the alphabet for URLs", strings.NewReplacer("/", "_", "+", "-").Replace(photo), 2240 + 258*3, 2833 + 5667*2},
		{"a lossy WebP of 513 by 256", webP("VP8 ", "\x00\x00\x00\x9d\x01\x2a\x01\x02\x00\x01"), 2240 + 258*3, 2833 + 5667*2},
		{"a lossless one", webP("VP8L", "\x2f\x00\xc2\x3f\x00\x00\x00\x00\x00\x00"), 2240 + 258*3, 2833 + 5667*2},
		{"an extended one", webP("VP8X", "\x00\x00\x00\x00\x00\x02\x00\xff\x00\x00"), 2240 + 258*3, 2833 + 5667*2},
		{"more than the window", webP("VP8X", "\x00\x00\x00\x00\xff\xff\xff\xff\xff\xff"), window, window},
		{"a GIF", encoded(1, 1, func(w *bytes.Buffer, m image.Image) error { return gif.Encode(w, m, nil) }), window, window},
		{"no image", "AAAA", window, window},
	} {
		for target, body := range map[string]string{
			chat:                                  `{"model":"vast","messages":[{"content":[{"type":"image_url","image_url":{"url":"data:image/png;base64,%s"}}]}]}`,
			responses:                             `{"model":"vast","input":[{"content":[{"type":"input_image","image_url":"data:image/png;base64,%s"}]}]}`,
			messages:                              `{"model":"vast","messages":[{"content":[{"type":"image","source":{"type":"base64","data":"%s"}}]}]}`,
			"/v1beta/models/vast:generateContent": `{"contents":{"parts":{"inline_data":{"mime_type":"image/png","data":"%s"}}}}`,
		} {
			call, tokens := mustPrepare(t, target, fmt.Sprintf(body, c.data)), c.other
			if call.Provider == llm.OpenAI {
				tokens = c.openai
			}
			tokens = min(tokens+len(call.Body)-len(c.data)+128, window)
			if want := usd.Amount(tokens*3000 + 1000*15000); call.MaxCost != want {
				t.Errorf("%s at %s: got %v, want %v", c.name, target, call.MaxCost, want)
			}
		}
	}
}

func TestEachToolReferenceCountsItsTool(t *testing.T) {
	tool := `{"name":"f","description":"` + strings.Repeat("a", 5000) + `"}`
	call := mustPrepare(t, messages, `{"model":"vast","max_tokens":0,"tools":[`+tool+`],"system":[`+
		strings.Repeat(`{"type":"tool_reference","tool_name":"f"},`, 10)+`"a"]}`)
	if want := usd.Amount((len(call.Body) + 128 + 1024 + 10*len(tool)) * 3000); call.MaxCost != want {
		t.Errorf("got %v, want %v", call.MaxCost, want)
	}
}

func TestEachTierHasItsOwnRates(t *testing.T) {
	fake := llmtest.New(t, "key")
	short, long := llmtest.Usage{Input: 500, CacheRead: 500, Output: 100}, llmtest.Usage{Input: 501, CacheRead: 500, Output: 100}
	padding := `,"metadata":"` + strings.Repeat("a", 1000) + `"`
	for _, c := range []struct {
		target, more, served string
		usage                llmtest.Usage
		want                 usd.Amount
	}{
		{chat, padding, "", short, 500*2000 + 500*200 + 100*10000},
		{chat, padding, "", long, 501*4000 + 500*400 + 100*15000},
		{chat, `,"service_tier":"flex"`, "", short, 500*1000 + 500*100 + 100*5000},
		{chat, `,"service_tier":"flex"`, "default", short, 500*2000 + 500*200 + 100*10000},
		{chat, `,"service_tier":"flex"` + padding, "", long, 501*4000 + 500*400 + 100*15000},
		{responses, `,"service_tier":"priority"`, "", short, 500*4000 + 500*400 + 100*20000},
		{responses, `,"service_tier":"priority"`, "unheard-of", short, 500*4000 + 500*400 + 100*20000},
		{responses, `,"service_tier":"auto"`, "priority", short, 500*4000 + 500*400 + 100*20000},
		{responses, `,"prompt_cache_options":{"ttl":"12h"}`, "", llmtest.Usage{Input: 1, CacheWrite: 10, LongCacheWrite: 100}, 11*2000 + 100*5000},
		{messages, `,"speed":"fast"` + padding, "", long, 501*24000 + 500*2400 + 100*90000},
		{messages, `,"speed":"fast"`, "standard", short, 500*2000 + 500*200 + 100*10000},
	} {
		for _, stream := range []string{"", `,"stream":true`} {
			fake.Set(llmtest.Behavior{Tier: c.served})
			fake.SetUsage(c.usage)
			call := mustPrepare(t, c.target, `{"model":"tiered"`+c.more+stream+`}`)
			if got, estimated := cost(t, call, send(t, fake, call, "key")); got != c.want || estimated || got > call.MaxCost {
				t.Errorf("%.40s%s served as %q: got %v of %v, want %v", c.more, stream, c.served, got, call.MaxCost, c.want)
			}
		}
	}
	call := mustPrepare(t, chat, `{"model":"tiered","prompt_cache_options":{"ttl":"12h"}`+padding+`}`)
	if want := usd.Amount((len(call.Body)+128)*10000 + 1000*15000); call.MaxCost != want {
		t.Errorf("a long prompt in the 12-hour cache: got %v, want %v", call.MaxCost, want)
	}
	_, err := prepare(chat, `{"model":"tiered","service_tier":"priority"`+padding+`}`)
	wantRefusal(t, err, llm.CodeUnbounded, `"priority" rates have no long_context`)
}

func TestToolsThatTheProviderRuns(t *testing.T) {
	fake := llmtest.New(t, "key")
	fake.SetUsage(llmtest.Usage{Input: 20000, Output: 100, Searches: 2})
	const fee = usd.Dollar / 100
	for _, c := range []struct {
		target, more, sent string
		calls, passes      int
	}{
		{responses, `"tools":[{"type":"web_search"}]`, `"max_tool_calls":3`, 3, 4},
		{responses, `"max_tool_calls":99,"input":[{"type":"additional_tools","tools":[{"type":"web_search"}]}]`, `"max_tool_calls":3`, 3, 4},
		{responses, `"max_tool_calls":2,"tools":[{"type":"web_search"}]`, `"max_tool_calls":2`, 2, 3},
		{messages, `"tools":[{"type":"web_search_20250305","max_uses":8}]`, `"max_uses":3`, 3, 11},
		{messages, `"tools":[{"type":"web_search_20250305"}]`, `"max_uses":3`, 3, 11},
	} {
		for _, stream := range []string{"", `,"stream":true`} {
			call := mustPrepare(t, c.target, `{"model":"search",`+c.more+stream+`}`)
			prompt, written := len(call.Body)+128+1024+8192, 1000
			in := prompt
			for range c.passes - 1 {
				in += prompt + c.calls*10000 + written
				if c.target == messages {
					written += 1000
				}
			}
			if want := usd.Amount(in*1000+written*2000) + usd.Amount(c.calls)*fee; call.MaxCost != want || !strings.Contains(string(call.Body), c.sent) {
				t.Errorf("sent %s at %v, want %v", call.Body, call.MaxCost, want)
			}
			fake.Set(llmtest.Behavior{Text: `"},{"type":"web_search_call"}`})
			if got, estimated := cost(t, call, send(t, fake, call, "key")); got != 20000*1000+100*2000+2*fee || estimated {
				t.Errorf("%s: got %v", call.Body, got)
			}
			fake.Set(llmtest.Behavior{Cut: true})
			if got, estimated := cost(t, call, send(t, fake, call, "key")); got != call.MaxCost || !estimated {
				t.Errorf("%s: a cut answer costs %v of %v", call.Body, got, call.MaxCost)
			}
		}
	}
	// With no max_tokens of its own, a tool can fill the window on each of ten more passes.
	call := mustPrepare(t, messages, `{"model":"search","max_tokens":0,"tools":[{"type":"web_fetch_20250910"}]}`)
	if want := usd.Amount((len(call.Body) + 128 + 1024 + 8192 + 10*100000) * 1000); call.MaxCost != want {
		t.Errorf("got %v, want %v", call.MaxCost, want)
	}
}

func TestOnlyADefaultCapIsLowered(t *testing.T) {
	for target, body := range map[string]string{
		chat: `{"model":"m","n":2}`, responses: `{"model":"m"}`, messages: `{"model":"m"}`, generate: `{"generationConfig":{"seed":1}}`,
	} {
		call := mustPrepare(t, target, body)
		most := call.MaxCost / 2
		if got := call.Lower(most); got > most || got < most-40000 || !strings.Contains(string(call.Body), fmt.Sprint(":", call.LoweredCap, "}")) {
			t.Errorf("got %v of %v: %s", got, most, call.Body)
		}
		if again := mustPrepare(t, target, string(call.Body)); again.Lower(0) != call.MaxCost || again.LoweredCap != 0 {
			t.Errorf("the client's own cap is lowered: %s", again.Body)
		}
		call.Lower(0)
		if call.LoweredCap != 16 {
			t.Errorf("the lowest cap is %d", call.LoweredCap)
		}
	}
	call := mustPrepare(t, responses, `{"model":"search","tools":[{"type":"web_search"}]}`)
	call.Lower(call.MaxCost - 1)
	if !strings.HasSuffix(string(call.Body), `"max_tool_calls":2,"max_output_tokens":1000}`) {
		t.Errorf("tool calls are not cut first: %s", call.Body)
	}
}

func TestTheLongContextBetaWidensTheWindow(t *testing.T) {
	call, err := prepareWith(llm.Rules{item("beta context-1m"): llm.Allow}, messages, "context-1m-2025-08-07",
		`{"model":"rich","max_tokens":0,"system":[{"type":"document","source":{"type":"base64"}}]}`)
	if err != nil || call.MaxCost != 1_000_000*3750 {
		t.Errorf("got %+v, %v", call, err)
	}
}

func TestThinkingStaysBelowACutCap(t *testing.T) {
	call := mustPrepare(t, messages, `{"model":"m","max_tokens":32000,"thinking":{"type":"enabled","budget_tokens":31999}}`)
	if string(call.Body) != `{"model":"m","max_tokens":1000,"thinking":{"type":"enabled","budget_tokens":999}}` || call.LoweredCap != 1000 {
		t.Errorf("sent %s, and says %d", call.Body, call.LoweredCap)
	}
}

func TestOnlySearchesAndLongPassesCostMore(t *testing.T) {
	const output = `"output":[{"type":"web_search_call","action":{"type":"search"}},{"action":{"type":"open_page"},"type":"web_search_call"},` +
		`{"type":"web_search_call","action":{"type":"find_in_page"}},{"type":"tool_search_call"}],"usage":{"input_tokens":1,"output_tokens":0}`
	for _, body := range []string{`{` + output + `}`, `data: {"type":"response.completed","response":{` + output + "}}\n\n"} {
		reader := mustPrepare(t, responses, `{"model":"search","tools":[{"type":"web_search"}]}`).NewCostReader(200)
		_, _ = reader.Write([]byte(body))
		if got := reader.Bill(true); got != (llm.Bill{Cost: usd.Dollar/100 + 1000, Input: 1, ToolCalls: 1}) {
			t.Errorf("got %+v", got)
		}
	}
	passes := `{"usage":{"input_tokens":1600,"output_tokens":0,"iterations":[{"input_tokens":800},{"input_tokens":800}]}}`
	if got, _ := cost(t, mustPrepare(t, messages, `{"model":"tiered"}`), answer{200, nil, []byte(passes), true}); got != 1600*2000 {
		t.Errorf("two short passes cost %v", got)
	}
}
