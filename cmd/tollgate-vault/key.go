package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/vault"
	"github.com/tollgate-gateway/tollgate/internal/vault/keyring"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

var keyTable = table.Layout[keyring.Info]{
	Header: []string{"id", "sponsor", "provider", "base_url", "state", "paused", "models", "rate_limits", "probed_at", "error", "paused_licenses"},
	Cells: func(k keyring.Info) []string {
		return []string{k.ID, k.Sponsor, string(k.Provider), k.BaseURL, k.State, strconv.FormatBool(k.Paused),
			strconv.Itoa(len(k.Models)), formatPairs(k.RateLimits), table.Time(k.ProbedAt), k.Error, strings.Join(k.PausedLicenses, " ")}
	},
}

func formatPairs(values map[string]string) string {
	var all []string
	for _, name := range slices.Sorted(maps.Keys(values)) {
		all = append(all, name+"="+values[name])
	}
	return strings.Join(all, " ")
}

func listKeys(cmd *cobra.Command, o *options) ([]keyring.Info, error) {
	return vault.CallAdmin[[]keyring.Info](cmd.Context(), o.dir, "key/list", vault.AdminArgs{}, nil)
}

func keyCommand(o *options) *cobra.Command {
	add := addKeyCommand(o)
	list := &cobra.Command{
		Use: "list", Short: "Lists the keys by fingerprint, with what their probes found", Args: cmdline.RangeArgs(0, 0),
		Example: "  tollgate-vault key list --dir vault",
		RunE:    printList(o, "key/list", keyTable),
	}
	return cmdline.Group(&cobra.Command{Use: "key", Short: "Manages provider keys", Example: add.Example}, add, list,
		keyActionCommand(o, "probe [<fingerprint>]", "Asks the provider about a key, or about all, now"),
		keyActionCommand(o, "revoke <fingerprint>", "Wipes a key from the vault; it stays valid at its provider"),
		keyActionCommand(o, "resume <fingerprint>", "Ends the pauses that spikes in cost have caused, and a wait for funds"),
	)
}

// errEmptyBaseURL keeps an unset shell variable from sending a private server's key to the provider.
var errEmptyBaseURL = errors.New("base-url is empty; give it a value, or leave it out for the provider's own")

func addKeyCommand(o *options) *cobra.Command {
	var sponsor, provider, baseURL string
	cmd := &cobra.Command{
		Use:     "add --sponsor <name or id> --provider openai|anthropic|google [--base-url <url>]  (the key on standard input)",
		Short:   "Registers and probes the key on standard input, until the vault stops, and prints its fingerprint",
		Example: "  tollgate-vault key add --dir vault --sponsor acme --provider openai < openai.key",
		Args:    cmdline.RangeArgs(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if cmd.Flags().Changed("base-url") && baseURL == "" {
				return errEmptyBaseURL
			}
			adminArgs := vault.AdminArgs{ID: sponsor, BaseURL: baseURL}
			if err := checkSponsor(sponsor); err != nil {
				return fmt.Errorf("--sponsor: %w", err)
			}
			if adminArgs.Provider, err = llm.ParseProvider(provider); err != nil {
				return fmt.Errorf("--provider: %w", err)
			}
			keyring.Harden() // as far as this user can
			secret, err := readKeyFromStdin()
			if err != nil {
				return fmt.Errorf("standard input: %w", err)
			}
			defer clear(secret)
			info, err := vault.CallAdmin[keyring.Info](cmd.Context(), o.dir, "key/add", adminArgs, secret)
			switch {
			case err != nil:
				return err
			case o.format != table.Text:
				return table.PrintOne(os.Stdout, o.format, keyTable, info)
			}
			cmdline.Note(cmd, "%s", strings.TrimSpace("The key is "+info.State+". "+info.Error))
			cmdline.Note(cmd, "It lasts until the vault stops; `serve --key-file` gives it at each start.")
			_, err = fmt.Println(info.ID)
			return err
		},
	}
	cmd.Flags().StringVar(&sponsor, "sponsor", "", "the `name` or id of the sponsor that owns the key")
	cmd.Flags().StringVar(&provider, "provider", "", "openai, anthropic or google")
	cmd.Flags().StringVar(&baseURL, "base-url", "", "a compatible server's `URL`, in place of the provider's")
	return cmd
}

func readKeyFromStdin() ([]byte, error) {
	fd := int(os.Stdin.Fd())
	if !term.IsTerminal(fd) {
		return vault.ReadKey(os.Stdin)
	}
	fmt.Fprint(os.Stderr, "Provider key (not shown): ")
	typed, err := term.ReadPassword(fd)
	defer clear(typed)
	fmt.Fprintln(os.Stderr)
	if err != nil {
		return nil, err
	}
	return vault.ReadKey(bytes.NewReader(typed))
}

func keyActionCommand(o *options, use, short string) *cobra.Command {
	name, _, _ := strings.Cut(use, " ")
	return &cobra.Command{
		Use: use, Short: short, Args: cmdline.RangeArgs(1-strings.Count(use, "["), 1), Example: "  tollgate-vault key " + name + " 3f9a1c0be47d2a65 --dir vault",
		RunE: func(cmd *cobra.Command, ids []string) error {
			if len(ids) == 0 {
				keys, err := listKeys(cmd, o)
				if err != nil {
					return err
				}
				for _, k := range keys {
					if k.State != keyring.Revoked {
						ids = append(ids, k.ID)
					}
				}
			}
			var done []keyring.Info
			for _, id := range ids {
				id = strings.ToLower(id)
				if !vault.Fingerprint.MatchString(id) {
					return errors.New("want a key's fingerprint, the 16 hex digits that `key list` shows")
				}
				info, err := vault.CallAdmin[keyring.Info](cmd.Context(), o.dir, "key/"+name, vault.AdminArgs{ID: id}, nil)
				if err != nil {
					return err
				}
				done = append(done, info)
			}
			return table.Print(os.Stdout, o.format, keyTable, done)
		},
	}
}

type model struct {
	Model      string            `json:"model"`
	Provider   llm.Provider      `json:"provider"`
	Sponsor    string            `json:"sponsor"`
	Key        string            `json:"key"`
	State      string            `json:"state"`
	RateLimits map[string]string `json:"rate_limits"`
}

var modelTable = table.Layout[model]{
	Header: []string{"model", "provider", "sponsor", "key", "state", "rate_limits"},
	Cells: func(m model) []string {
		return []string{m.Model, string(m.Provider), m.Sponsor, m.Key, m.State, formatPairs(m.RateLimits)}
	},
}

func modelsCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use: "models", Short: "Lists the models that each key's last probe found", Args: cmdline.RangeArgs(0, 0), Example: "  tollgate-vault models --dir vault",
		RunE: func(cmd *cobra.Command, _ []string) error {
			keys, err := listKeys(cmd, o)
			if err != nil {
				return err
			}
			var models []model
			for _, k := range keys {
				for _, name := range k.Models {
					models = append(models, model{name, k.Provider, k.Sponsor, k.ID, k.State, k.RateLimits})
				}
			}
			slices.SortStableFunc(models, func(a, b model) int { return cmp.Compare(a.Model, b.Model) })
			return table.Print(os.Stdout, o.format, modelTable, models)
		},
	}
}
