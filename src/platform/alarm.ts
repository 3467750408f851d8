/** An object has one alarm, so the earliest wish stands. Whoever is woken early asks again. */
export async function setAlarmBy(storage: DurableObjectStorage, time: number): Promise<void> {
  const set = await storage.getAlarm();
  if (set === null || set > time) await storage.setAlarm(time);
}
