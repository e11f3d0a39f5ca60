package vault

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

func TestStoredRules(t *testing.T) {
	db := must(bolt.Open(t.TempDir()))
	defer db.Close()
	fixture := strings.TrimSpace(string(must(os.ReadFile("testdata/rules-v1.json"))))
	var s ruleSet
	for text, want := range map[string]error{strings.Replace(fixture, `"v":1`, `"v":2`, 1): bolt.ErrNewer, fixture[1:]: bolt.ErrDamaged} {
		must(db.SwapSetting(rulesSetting, text))
		if err := s.load(db); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	must(db.SwapSetting(rulesSetting, fixture))
	search := llm.Item{Kind: llm.Tool, Name: "web_search"}
	if err := s.load(db); err != nil || !maps.Equal(s.current(), llm.Rules{{Kind: llm.Beta, Name: "novelty"}: llm.Allow, search: llm.Drop}) {
		t.Fatalf("got %v, %v", s.current(), err)
	}
	if err := s.set(Rule{search, llm.Drop}); err != nil || must(db.Setting(rulesSetting)) != fixture {
		t.Errorf("stored %s, %v", must(db.Setting(rulesSetting)), err)
	}
}

func TestRefusalCountsAreBounded(t *testing.T) {
	core, lines := observer.New(zap.WarnLevel)
	counts, now := newRefusalCounts(zap.New(core)), time.Now()
	refuse := func(name string) {
		counts.count(&llm.Refusal{Items: []llm.Item{{Kind: llm.Beta, Name: name}}}, "l", now)
	}
	refuse("real")
	refuse("real")
	for i := range 1000 {
		refuse(fmt.Sprint("noise", i))
	}
	if list := counts.list(); len(list) != maxRefusedItems || list[0].Name != "real" || lines.Len() != maxRefusalLines {
		t.Errorf("%d items, led by %v, and %d lines", len(list), list[0], lines.Len())
	}
	now = now.Add(time.Minute)
	refuse("real")
	if got := lines.All()[maxRefusalLines].ContextMap()["count"]; got != int64(3) {
		t.Errorf("the log's count is %v", got)
	}
}
