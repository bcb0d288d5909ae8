#include "daemon/instance/verify.h"

#include "daemon/arenas/slots.h"
#include "daemon/lifetimes/session.h"

#define COST_OF_FREEING (SURVEY_SLICE_COST / 8) /* giving pages back to the system is slow */

const char *identity_fault(const struct core *core, const struct arena *arena)
{
    const struct table *table = arena->table_file.base;
    const struct table_identity *identity = &table->identity;

    if (table->magic != TABLE_MAGIC)
        return "it does not start like a table";
    if (table->layout_version != LAYOUT_VERSION)
        return "its layout version is not this daemon's";
    if (table->identity_checksum != identity_checksum(identity))
        return "its header fails the checksum";
    if (identity->instance_id != core->state->instance_id || identity->arena != arena->reference)
        return "it belongs to another arena";

    uint32_t segments = identity->slot_capacity / SEGMENT_SLOTS;
    const struct arena_kind *kind = kind_for_flags(core, identity->flags);
    uint64_t max_data = kind->max_bytes * kind->space_factor;
    if (identity->slot_capacity % SEGMENT_SLOTS != 0 || segments - 1 >= TABLE_MAX_SEGMENTS ||
        identity->data_bytes > max_data || identity->name_length > NAME_MAX_BYTES ||
        identity->creator >= SESSION_IDS)
        return "its header is impossible";

    uint64_t max_bytes = table_bytes(identity->slot_capacity);
    uint64_t min_bytes = kind->has_metas ? max_bytes : table_metas_offset(table->slot_count);
    if (arena->table_file.bytes < min_bytes || arena->table_file.bytes > max_bytes)
        return "it has been truncated or extended";
    return NULL;
}

static const char *header_fault(const struct core *core, const struct arena *arena)
{
    const struct table *table = arena->table;
    uint32_t count = table->slot_count;

    if (table->segment_count > table->identity.slot_capacity / SEGMENT_SLOTS ||
        table->type_count > ARENA_MAX_TYPES || table->lane_count > ARENA_MAX_LANES ||
        table->destroyed > 1 || table->mode > 0777 ||
        (count % 4096 != 0 && count != 512 && count != 1024 && count != 2048))
        return "its counts are impossible";
    if (segments_confirmed(core, arena) == 0 || table->segments[0] != arena->id ||
        (!table->destroyed && slots_confirmed(core, arena) != count))
        return "its segments are not those of the directory";
    for (uint32_t i = 0; i < table->type_count; i++)
        if (table->types[i].name[TYPE_MAX_BYTES] != 0)
            return "a type tag has no end";
    for (uint32_t id = 0; (id = bits_find(table->attached, id, SESSION_IDS, true)) < SESSION_IDS;)
        if (!session_at(core, id++))
            return "it is attached to a client that does not exist";
    if (table->destroyed)
        return NULL;
    if (table->identity.creator != 0 && !session_is_attached(core, arena, table->identity.creator))
        return "it has outlived its creator";
    return NULL;
}

static const char *generation_fault(uint64_t word, uint32_t floor, uint32_t index)
{
    uint32_t generation = word_generation(word);

    if (word == 0)
        return NULL;
    if (index % SEGMENT_SLOTS == SLOT_OF_ARENA)
        return "the slot that stands for the arena is in use";
    if (word_is_live(word) ? generation < floor || generation == GENERATION_RETIRED
                           : generation <= floor)
        return "a slot has an impossible generation";
    return NULL;
}

/* ---- Counting the slots ---- */

static bool can_be_taken(uint64_t word, uint32_t index)
{
    return word_is_free(word) && word_generation(word) != GENERATION_RETIRED &&
           index % SEGMENT_SLOTS != SLOT_OF_ARENA;
}

static inline const char *count_slot(struct survey *survey, uint32_t index)
{
    const struct arena *arena = survey->arena;
    struct contents *found = survey->found;
    uint64_t word = arena->words[index];
    uint32_t id = arena->table->segments[index / SEGMENT_SLOTS];

    const char *fault =
        generation_fault(word, entry_floor(directory_entry(survey->core->directory, id)), index);
    if (fault)
        return fault;
    found->tally.objects += word_is_live(word);
    found->tally.held_objects += word_is_held(word);
    if (can_be_taken(word, index))
        bitset_add(&found->free_slots, index);
    return word_is_free(word) ? NULL : arena->kind->surveyor->count_slot(survey, index);
}

static const char *uncount_slot(struct survey *survey, uint32_t index)
{
    const struct surveyor *surveyor = survey->arena->kind->surveyor;
    struct contents *found = survey->found;
    uint64_t word = survey->arena->words[index];

    found->tally.objects -= word_is_live(word);
    found->tally.held_objects -= word_is_held(word);
    if (bit_test(found->free_slots.bits, index))
        bitset_remove(&found->free_slots, index);
    return word_is_free(word) || !surveyor->uncount_slot ? NULL
                                                         : surveyor->uncount_slot(survey, index);
}

void verifier_before_change(struct verifier *verifier, uint32_t index)
{
    if (verifier->fault || verifier->stage >= VERIFIER_FREEING ||
        index >= verifier->counted_slots || bit_test(verifier->changed_slots.bits, index))
        return;
    bitset_add(&verifier->changed_slots, index);
    verifier->fault = uncount_slot(&verifier->survey, index);
}

/* Counts the slots that have changed, and then goes on with those that it has not seen yet. The
 * first part is not limited, since it costs no more than the changes did. Nor is the second after
 * the first pass, when the arena has just grown. */
static const char *count_slots(struct verifier *verifier)
{
    struct survey *survey = &verifier->survey;
    uint32_t end = survey->slot_count;
    const char *fault = NULL;

    /* The sets grow only as far as this slice can get. */
    if (verifier->stage == VERIFIER_COUNTING)
        end = min_u32(end, verifier->counted_slots + SURVEY_SLICE_COST + 1);
    while (!fault && verifier->changed_slots.count > 0)
        fault = count_slot(survey, bitset_take_lowest(&verifier->changed_slots));

    must(bitset_extend(&survey->found->free_slots, end) &&
         bitset_extend(&verifier->changed_slots, verifier->compares ? end : 0));
    while (!fault && verifier->counted_slots < end &&
           (verifier->stage > VERIFIER_COUNTING || !survey_pauses(survey))) {
        fault = count_slot(survey, verifier->counted_slots++);
        survey->cost++;
    }
    return fault;
}

/* ---- Comparing what all kinds have ---- */

static const char *free_slots_fault(struct survey *survey)
{
    const struct arena *arena = survey->arena;
    const struct bitset *believed = &arena->contents.free_slots;
    const struct bitset *found = &survey->found->free_slots;
    bool is_right = arena->slot_count == slots_confirmed(survey->core, arena) &&
                    believed->count == found->count;

    for (uint32_t i; is_right && survey_next(survey, arena->slot_count / 64, 1, &i);)
        is_right = believed->bits[i] == found->bits[i];
    return is_right ? NULL : "the free slots are not those that the daemon has listed";
}

static const char *layers_fault(struct survey *survey)
{
    const char *fault = NULL;

    for (uint32_t i; !fault && survey_next(survey, survey->slot_count / 64, 32, &i);)
        LAYERS_FOR_EACH (layer, survey->core, audit_slots)
            fault = fault ? fault : layer->audit_slots(survey->core, survey->arena, i * 64, 64);
    return fault;
}

static survey_pass *const common_comparisons[] = {free_slots_fault, layers_fault, NULL};

/* ---- The stages ---- */

void verifier_begin(struct verifier *verifier, const struct core *core, const struct arena *arena,
                    struct contents *found, bool compares)
{
    *verifier = (struct verifier){.survey = {.core = core, .arena = arena, .found = found},
                                  .compares = compares};
    *found = (struct contents){0};

    if (compares && (verifier->fault = identity_fault(core, arena)))
        return;
    verifier->fault =
        contents_init(found, arena) ? header_fault(core, arena) : "its header is impossible";
    if (verifier->fault)
        return;
    verifier->survey.slot_count = slots_confirmed(core, arena);
    verifier->fault = arena->kind->surveyor->begin(&verifier->survey);
}

/* NULL at the end of the stage. */
static survey_pass *current_pass(const struct verifier *verifier)
{
    const struct surveyor *surveyor = verifier->survey.arena->kind->surveyor;

    if (verifier->stage == VERIFIER_VERIFYING)
        return surveyor->verify[verifier->pass];
    if (verifier->stage == VERIFIER_COUNTING || !verifier->compares)
        return NULL;
    return (verifier->stage == VERIFIER_COMPARING ? common_comparisons
                                                  : surveyor->audit)[verifier->pass];
}

static void run_passes(struct verifier *verifier)
{
    struct survey *survey = &verifier->survey;

    survey->is_paused = false;
    if (verifier->compares)
        survey->slot_count = survey->arena->slot_count;
    verifier->fault = count_slots(verifier);

    while (!verifier->fault && !survey->is_paused && verifier->stage < VERIFIER_FREEING) {
        survey_pass *pass = current_pass(verifier);
        if (!pass) {
            verifier->stage++;
            verifier->pass = 0;
        } else if (!(verifier->fault = pass(survey)) && !survey->is_paused) {
            verifier->pass++;
            survey->cursor = survey->position = 0;
        }
    }
}

/* True when nothing is left. */
static bool free_some(struct verifier *verifier)
{
    struct survey *survey = &verifier->survey;

    if (survey->kind_state && !survey->arena->kind->surveyor->end(survey))
        return false;
    survey->kind_state = NULL;
    if (verifier->compares && !contents_free_some(survey->found))
        return false;
    bitset_free(&verifier->changed_slots);
    return true;
}

bool verifier_step(struct verifier *verifier)
{
    if (!verifier->fault && verifier->stage < VERIFIER_FREEING)
        run_passes(verifier);
    if (verifier->fault && verifier->stage < VERIFIER_FREEING)
        verifier->stage = VERIFIER_FREEING;
    while (verifier->stage == VERIFIER_FREEING && !survey_pauses(&verifier->survey)) {
        if (free_some(verifier))
            verifier->stage = VERIFIER_DONE;
        else
            verifier->survey.cost += COST_OF_FREEING;
    }
    return verifier->stage == VERIFIER_DONE;
}

void verifier_cancel(struct verifier *verifier)
{
    while (!free_some(verifier))
        continue;
}

const char *arena_verify(const struct core *core, const struct arena *arena, struct contents *out)
{
    struct verifier verifier;

    verifier_begin(&verifier, core, arena, out, false);
    while (!verifier_step(&verifier))
        verifier.survey.cost = 0;
    return verifier.fault;
}
