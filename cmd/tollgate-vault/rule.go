package main

import (
	"cmp"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/vault"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

func ruleCells(r vault.Rule) []string {
	return []string{string(r.Kind), r.Name, cmp.Or(string(r.Action), "none")}
}

var (
	ruleTable       = table.Layout[vault.Rule]{Header: []string{"kind", "name", "action"}, Cells: ruleCells}
	ruleStatusTable = table.Layout[vault.RuleStatus]{
		Header: []string{"kind", "name", "action", "refused"},
		Cells: func(s vault.RuleStatus) []string {
			return append(ruleCells(s.Rule), strconv.FormatInt(s.Refused, 10))
		},
	}
)

func ruleCommand(o *options) *cobra.Command {
	change := func(action llm.Action, cmd *cobra.Command) *cobra.Command {
		cmd.Args = cmdline.RangeArgs(2, 2)
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			rule := vault.Rule{Item: llm.Item{Kind: llm.ItemKind(args[0]), Name: args[1]}, Action: action}
			rule, err := vault.CallAdmin[vault.Rule](cmd.Context(), o.dir, "rule/set", vault.AdminArgs{Rule: rule}, nil)
			if err != nil {
				return err
			}
			if action == llm.Drop && rule.Kind == llm.Tool && !rule.RunByProvider() {
				cmdline.Note(cmd, "That is no tool that a provider is known to run. Check its spelling against the refusal.")
			}
			return table.PrintOne(os.Stdout, o.format, ruleTable, rule)
		}
		return cmd
	}
	allow := change(llm.Allow, &cobra.Command{
		Use:   "allow beta|field|tool|content <name>",
		Short: "Passes something that the vault does not know",
		Long: `Passes something that the vault does not know, from the next call on. The rule
is stored. A refusal spells out this command.

Allow only what is billed as ordinary tokens within the output cap: the vault
cannot tell, and reserves nothing more for it. A beta or a tool with no date in
its name stands for all dates.`,
		Example: "  tollgate-vault rule allow beta new-feature-2027-01-15 --dir vault",
	})
	return cmdline.Group(&cobra.Command{Use: "rule", Short: "Allows or drops the betas, fields and tools that requests are refused for", Example: allow.Example},
		allow,
		change(llm.Drop, &cobra.Command{
			Use: "drop beta|tool <name>", Short: "Takes a beta or a tool out of every request, and serves the rest",
			Example: "  tollgate-vault rule drop tool web_search --dir vault",
		}),
		change("", &cobra.Command{
			Use: "remove <kind> <name>", Short: "Removes a rule", Example: "  tollgate-vault rule remove tool web_search --dir vault",
		}),
		&cobra.Command{
			Use: "list", Short: "Lists the rules, and what calls have been refused for since the vault started", Args: cmdline.RangeArgs(0, 0),
			Example: "  tollgate-vault rule list --dir vault", RunE: printList(o, "rule/list", ruleStatusTable),
		},
	)
}
