package llm

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"strings"
)

const (
	// MaxModelList is the size of the largest model list, in bytes.
	MaxModelList = 8 << 20
	maxModels    = 5000
	maxModelName = 200
)

// validModel reports whether name is short, visible ASCII, and so safe to print.
func validModel(name string) bool {
	return name != "" && len(name) <= maxModelName &&
		!strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' })
}

// ModelsPath returns the path that lists models.
func (p Provider) ModelsPath() string {
	if p == Google {
		return "/v1beta/models"
	}
	return "/v1/models"
}

// ModelsQuery returns the query that asks for the largest page of models, or "" if the list has no pages.
func (p Provider) ModelsQuery() string {
	return map[Provider]string{Anthropic: "limit=1000", Google: "pageSize=1000"}[p]
}

// A listedModel is an entry of a model list.
type listedModel struct {
	name  string
	entry value
}

var errNoModelList = errors.New("the answer is not a list of models")

// readModels returns a list's fields, the name of the one that has the models, and the models.
func (p Provider) readModels(body []byte) (list object, in string, models []listedModel, err error) {
	body = bytes.TrimSpace(body)
	if !json.Valid(body) || !value(body).is('{') {
		return nil, "", nil, errNoModelList
	}
	if list, err = readObject(body, "the list", p == Google); err != nil {
		return nil, "", nil, errNoModelList
	}
	in = "data"
	if p == Google {
		in = "models"
	}
	err = list.get(in).each(func(entry value) error {
		var m struct{ ID, Name string }
		if json.Unmarshal(entry, &m) != nil {
			return errNoModelList
		}
		if p == Google {
			m.ID = strings.TrimPrefix(m.Name, "models/")
		}
		if validModel(m.ID) {
			models = append(models, listedModel{m.ID, entry})
		}
		return nil
	})
	return list, in, models, err
}

// ParseModels returns the sorted names in one page of a model list, at most
// 5,000. A body that is no model list has none.
func (p Provider) ParseModels(body []byte) (names []string) {
	_, _, models, err := p.readModels(body)
	if err != nil {
		return nil
	}
	for _, m := range models {
		names = append(names, m.name)
	}
	slices.Sort(names)
	names = slices.Compact(names)
	return names[:min(len(names), maxModels)]
}

// ListsModels reports whether the call's answer must go through [Call.FilterModels].
func (c *Call) ListsModels() bool { return c.api == modelList }

// FilterModels leaves in the provider's list only the models that the license can buy.
func (c *Call) FilterModels(body []byte) ([]byte, error) {
	list, in, models, err := c.Provider.readModels(body)
	if err != nil {
		return nil, err
	}
	models = slices.DeleteFunc(models, func(m listedModel) bool {
		_, err := c.offer.price(m.name)
		return err != nil
	})
	// Any other field could name a model that is left out.
	list = slices.DeleteFunc(list, func(f field) bool {
		return !slices.Contains([]string{"object", in, "has_more", "nextPageToken"}, f.name)
	})
	if c.Provider == Anthropic {
		models = c.page.cut(&list, models)
	}
	entries := make([]value, len(models))
	for i, m := range models {
		entries[i] = m.entry
	}
	list.set(in, array(entries))
	return list.encode(), nil
}

// cut returns the models on the page, and describes the page in list.
func (p page) cut(list *object, models []listedModel) []listedModel {
	if extra := len(models) - p.limit; p.limit > 0 && extra > 0 {
		list.set("has_more", value("true"))
		if p.backward {
			models = models[extra:]
		} else {
			models = models[:p.limit]
		}
	}
	first, last := value("null"), value("null")
	if len(models) > 0 {
		first, _ = json.Marshal(models[0].name) // text never fails
		last, _ = json.Marshal(models[len(models)-1].name)
	}
	list.set("first_id", first)
	list.set("last_id", last)
	return models
}
