package scrub

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
)

const (
	heldKey = `local/Key+"0123\456789`
	longKey = "zq-0123456789abcdefghijklmnopqrstuvwxyzABCDEFGH"
)

func run(n int) string { return strings.Repeat("aB3_-", n)[:n] }

var shaped = []string{
	"sk-proj-" + run(58) + "T3BlbkFJ" + run(58),
	"sk-svcacct-" + run(74) + "T3BlbkFJ" + run(74),
	"sk-" + run(20) + "T3BlbkFJ" + run(20),
	"sk-ant-api03-" + run(93) + "AA",
	"sk-ant-oat01-" + run(60),
	"AIza" + run(35),
	"AQ." + run(50),
}

func holding(t testing.TB, keys ...string) *Set {
	t.Helper()
	s := new(Set)
	t.Cleanup(s.Close)
	for _, key := range keys {
		if _, err := s.Add([]byte(key)); err != nil {
			t.Fatal(err)
		}
	}
	return s
}

func spellings(key string) []string {
	quote := strings.NewReplacer(`\`, `\\`, `"`, `\"`, `/`, `\/`).Replace
	var unicode string
	for _, c := range key {
		unicode += fmt.Sprintf(`\u%04X`, c)
	}
	return []string{key, quote(key), quote(quote(key)), unicode, quote(unicode), url.QueryEscape(key)}
}

func TestKeysAreRemovedInEveryEscaping(t *testing.T) {
	s := holding(t, heldKey, longKey)
	for _, key := range append([]string{heldKey, longKey}, shaped...) {
		for _, spelt := range spellings(key) {
			if got := s.String(`"bad:\n` + spelt + `."`); got != `"bad:\n`+Redacted+`."` {
				t.Errorf("%s became %s", spelt, got)
			}
		}
	}
}

func TestOrdinaryTextIsKept(t *testing.T) {
	s := holding(t, heldKey)
	for _, text := range []string{
		"", "keys start with sk-proj- or sk-ant-api03-", "risk-admin-" + run(60), "FAQ." + run(60),
		"QUJD/AIza" + strings.Repeat("A", 35) + "+QUJD", `100% \u00e9 \`, "日本語\xff\x00", heldKey[:10],
	} {
		if got := s.String(text); got != text {
			t.Errorf("%q became %q", text, got)
		}
	}
}

func TestOverlappingAndTruncatedKeys(t *testing.T) {
	s := holding(t, "12345678", "12345678-more", "678-other/tail", longKey)
	for _, text := range []string{"12345678", "12345678-more", "12345678-other/tail", shaped[3] + "678-other/tail", longKey[:minPrefixMatch]} {
		if got, _ := io.ReadAll(s.Reader(iotest.OneByteReader(strings.NewReader(text + " ")))); string(got) != Redacted+" " {
			t.Errorf("%s became %s", text, got)
		}
	}
}

func TestRemoveForgetsOneKeyAndCloseFailsClosed(t *testing.T) {
	s := holding(t, heldKey)
	held, _ := s.Add([]byte("second-key"))
	if _, err := s.Add([]byte(longKey)); err != nil {
		t.Fatal(err)
	}
	if bytes.Contains(s.region.Bytes(), []byte(longKey[:8])) {
		t.Error("the set keeps a key's text")
	}
	s.Remove(held)
	if got := s.String(heldKey + " second-key " + longKey); got != Redacted+" second-key "+Redacted {
		t.Errorf("got %s", got)
	}
	s.Close()
	if got, err := io.ReadAll(s.Reader(strings.NewReader(heldKey))); len(got) > 0 || !errors.Is(err, ErrClosed) || s.String(heldKey) != Redacted {
		t.Errorf("after Close: %q, %v", got, err)
	}
}

func TestHeader(t *testing.T) {
	h := http.Header{"Echo": {"fine", "Bearer " + longKey}}
	h.Set("X-"+longKey, "1")
	holding(t, longKey).Header(h)
	if got := fmt.Sprint(h); got != "map[Echo:[fine Bearer "+Redacted+"]]" {
		t.Error(got)
	}
}

func split(random *rand.Rand, text string) io.Reader {
	var chunks []io.Reader
	for most := 1 + random.IntN(80); text != ""; {
		n := min(len(text), 1+random.IntN(most))
		chunks, text = append(chunks, strings.NewReader(text[:n])), text[n:]
	}
	return io.MultiReader(chunks...)
}

func TestAnySplitGivesTheSameAnswer(t *testing.T) {
	s := holding(t, heldKey, longKey)
	keys := append([]string{heldKey, longKey}, shaped...)
	filler := []string{"data: ", "\n\n", "sk-", "AIz", `\`, `\u00`, "%", "%7", "é", heldKey[:9], "risk-admin-" + run(45)}
	for seed := range uint64(1000) {
		random := rand.New(rand.NewPCG(seed, 0))
		var text, want string
		for range 8 {
			words := filler[random.IntN(len(filler))] + " "
			forms := spellings(keys[random.IntN(len(keys))])
			text += words + forms[random.IntN(len(forms))] + ","
			want += words + Redacted + ","
		}
		if got, err := io.ReadAll(s.Reader(split(random, text))); err != nil || string(got) != want {
			t.Fatalf("seed %d: got %q, %v; want %q", seed, got, err, want)
		}
	}
}

func TestABrokenStreamDropsWhatWasHeldBack(t *testing.T) {
	src := io.MultiReader(strings.NewReader("key: "+longKey[:20]), iotest.ErrReader(io.ErrUnexpectedEOF))
	if got, err := io.ReadAll(holding(t, longKey).Reader(src)); string(got) != "key: " || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestFinishedEventsPassAtOnce(t *testing.T) {
	type flusher interface {
		io.Writer
		Flush() error
	}
	flushing := func(w flusher) func(string) {
		return func(text string) { _, _ = io.WriteString(w, text); _ = w.Flush() }
	}
	for name, start := range map[string]func(io.Writer) func(string){
		"identity":     func(w io.Writer) func(string) { return func(text string) { _, _ = io.WriteString(w, text) } },
		"gzip":         func(w io.Writer) func(string) { return flushing(gzip.NewWriter(w)) },
		"deflate zlib": func(w io.Writer) func(string) { return flushing(zlib.NewWriter(w)) },
		"deflate bare": func(w io.Writer) func(string) { z, _ := flate.NewWriter(w, 1); return flushing(z) },
		"gzip members": func(w io.Writer) func(string) {
			return func(text string) { z := gzip.NewWriter(w); _, _ = io.WriteString(z, text); z.Close() }
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			r, w := io.Pipe()
			defer w.Close()
			plain, err := Decompress(http.Header{"Content-Encoding": strings.Fields(name)[:1]}, r)
			if err != nil {
				t.Fatal(err)
			}
			var got strings.Builder
			clean := holding(t, longKey).Reader(plain)
			go func() { _, _ = io.Copy(&got, clean) }()
			send := start(w)
			for _, step := range [][2]string{{"data: sk-\n\n", "data: sk-\n\n"}, {"data: " + longKey[:9], "data: "}, {longKey[9:] + "\n\n", Redacted + "\n\n"}} {
				send(step[0])
				synctest.Wait()
				if got.String() != step[1] {
					t.Errorf("%s: %q passed, want %q", name, got.String(), step[1])
				}
				got.Reset()
			}
		})
	}
}

func TestUnreadableEncodingsAreRefused(t *testing.T) {
	for _, values := range [][]string{{"br"}, {"zstd"}, {"gzip, gzip"}, {"identity", "gzip"}} {
		if _, err := Decompress(http.Header{"Content-Encoding": values}, nil); !errors.Is(err, ErrEncoding) {
			t.Errorf("%q: %v", values, err)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, text := range append(spellings(heldKey), shaped...) {
		f.Add(text, `\u00`, uint64(1))
	}
	s := holding(f, heldKey, longKey)
	f.Fuzz(func(t *testing.T, before, after string, seed uint64) {
		text := before + heldKey + after
		got, err := io.ReadAll(s.Reader(split(rand.New(rand.NewPCG(seed, 0)), text)))
		if want := s.String(text); err != nil || string(got) != want || strings.Contains(want, heldKey) {
			t.Fatalf("split: %q, %v; whole: %q", got, err, want)
		}
		if _, end, _ := s.scan(nil, []byte(text+"\n"), cursor{}, false); end.at != len(text)+1 {
			t.Fatalf("a finished line is held back from byte %d", end.at)
		}
	})
}

func BenchmarkReader(b *testing.B) {
	s := holding(b, shaped...)
	text := strings.Repeat(`data: {"choices":[{"delta":{"content":"Ask what the task is.\n"}}]}`+"\n\n", 1000)
	b.SetBytes(int64(len(text)))
	for b.Loop() {
		_, _ = io.Copy(io.Discard, s.Reader(strings.NewReader(text)))
	}
}
